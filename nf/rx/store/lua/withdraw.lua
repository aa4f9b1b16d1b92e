-- Deletes route KEYS[1] if it has at most ARGV[1] milliseconds left, and so is only a proposal.
if redis.call('PTTL', KEYS[1]) <= tonumber(ARGV[1]) then
  redis.call('DEL', KEYS[1])
end

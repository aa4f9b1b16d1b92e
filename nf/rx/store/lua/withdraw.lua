-- Leaves route KEYS[1] ARGV[2] milliseconds, if it has more than ARGV[1] and so is untouched.
if redis.call('PTTL', KEYS[1]) > tonumber(ARGV[1]) then
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
end

-- Takes or renews (ARGV[2] > 0 milliseconds) or gives up (0) the lease KEYS[1] for holder ARGV[1].
local holder, length = string.match(redis.call('GET', KEYS[1]) or '', '(%S+) ?(%d*)')
if holder and holder ~= ARGV[1] then
  -- If more is left than was asked for, Redis's clock has stepped back.
  if length ~= '' and redis.call('PTTL', KEYS[1]) > tonumber(length) then
    redis.call('PEXPIRE', KEYS[1], length)
  end
  return 0
end
-- Deleting first lets a full store grant the lease, which the clean-up needs to make room.
redis.call('DEL', KEYS[1])
if ARGV[2] ~= '0' then
  redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. ARGV[2], 'PX', ARGV[2])
end
return 1

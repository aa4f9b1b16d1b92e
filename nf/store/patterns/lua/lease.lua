-- Takes or renews (ARGV[2] > 0 milliseconds) or gives up (0) the lease KEYS[1] for holder ARGV[1].
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then
  return 0
end
-- Deleting first lets a full store grant the lease, which the clean-up needs to make room.
redis.call('DEL', KEYS[1])
if ARGV[2] ~= '0' then
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end
return 1

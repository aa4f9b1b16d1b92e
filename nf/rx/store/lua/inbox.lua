-- Adds the messages from ARGV[3] on to inbox KEYS[1], until that holds ARGV[1] messages, and returns
-- how many it has added. The inbox expires ARGV[2] milliseconds after the last one was added.
local added = math.min(#ARGV - 2, ARGV[1] - redis.call('LLEN', KEYS[1]))
if added <= 0 then
  return 0
end
-- A script that has begun with another write may add in a full store, where calls must still end.
redis.call('PERSIST', KEYS[1])
redis.call('RPUSH', KEYS[1], unpack(ARGV, 3, added + 2))
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return added

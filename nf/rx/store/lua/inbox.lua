-- Adds message ARGV[1] to inbox KEYS[1], unless the inbox holds ARGV[2] messages already. The inbox
-- expires ARGV[3] milliseconds after the last message was added.
if redis.call('LLEN', KEYS[1]) >= tonumber(ARGV[2]) then
  return 0
end
-- A script that has begun with another write may add in a full store, where calls must still end.
redis.call('PERSIST', KEYS[1])
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return 1

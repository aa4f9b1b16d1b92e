-- Adds parcel ARGV[1] to inbox KEYS[1], unless that holds ARGV[2] already. An inbox that nobody
-- fills or empties goes away after ARGV[3] milliseconds.
if redis.call('LLEN', KEYS[1]) >= tonumber(ARGV[2]) then
  return 0
end
-- A script that has begun with another write may add in a full store, where calls must still end.
redis.call('PERSIST', KEYS[1])
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return 1

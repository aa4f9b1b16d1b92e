-- Sets KEYS[1] to ARGV[2] for ARGV[3] milliseconds, if it still is ARGV[1].
if redis.call('GET', KEYS[1]) ~= ARGV[1] then
  return 0
end
-- A script that begins by deleting may go on in a full store, where calls must still end.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 1

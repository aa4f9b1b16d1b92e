-- Sets route KEYS[1] to ARGV[2] for ARGV[3] milliseconds, if the route is still ARGV[1].
-- With 0 milliseconds, the route is deleted.
if redis.call('GET', KEYS[1]) ~= ARGV[1] then
  return 0
end
-- A script that begins by deleting may go on in a full store, where calls must still end.
redis.call('DEL', KEYS[1])
if ARGV[3] ~= '0' then
  redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
end
return 1

-- Sets route KEYS[1] to ARGV[1] for ARGV[2] milliseconds. With ARGV[3], a stored route stays.
if ARGV[3] and redis.call('EXISTS', KEYS[1]) == 1 then
  return
end
-- A script that begins by deleting may go on in a full store, where calls must still end.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])

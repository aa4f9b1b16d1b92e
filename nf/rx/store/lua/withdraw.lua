-- Removes route KEYS[1] if it is still the proposal ARGV[1], and puts ARGV[3], if given, in its
-- place for ARGV[4] milliseconds. Returns 0 and leaves the route if a request has changed it, or
-- has renewed it, which makes its time to live longer than ARGV[2].
local stored = redis.call('GET', KEYS[1])
if not stored then
  return 1
elseif stored ~= ARGV[1] or redis.call('PTTL', KEYS[1]) > tonumber(ARGV[2]) then
  return 0
end
redis.call('DEL', KEYS[1])
if ARGV[3] then
  redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4])
end
return 1

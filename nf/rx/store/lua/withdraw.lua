-- Cuts the life of route KEYS[1] to ARGV[4] milliseconds, if it is still the proposal ARGV[1] and
-- no request has renewed it. Such a route's time to live is above ARGV[2] and at most ARGV[3].
local left = redis.call('PTTL', KEYS[1])
if redis.call('GET', KEYS[1]) == ARGV[1] and left > tonumber(ARGV[2]) and left <= tonumber(ARGV[3]) then
  redis.call('PEXPIRE', KEYS[1], ARGV[4])
end

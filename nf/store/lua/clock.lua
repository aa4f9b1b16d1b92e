-- Brings the shared clock KEYS[1] up to ARGV[1], and returns it. Times are in milliseconds.
-- The key lives for ARGV[2], so its time to live tells how long ago it was written. If that is at
-- most ARGV[3], it counts at the slowest pace of a clock, ARGV[4]. More may be a step of Redis's.
local latest = tonumber(redis.call('GET', KEYS[1]) or 0)
local passed = ARGV[2] - redis.call('PTTL', KEYS[1])
if passed > 0 and passed <= tonumber(ARGV[3]) then
  latest = latest + math.floor(passed * ARGV[4])
end
latest = string.format('%.0f', math.max(latest, tonumber(ARGV[1])))
-- Deleting first gets this through a full store.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], latest, 'PX', ARGV[2])
return latest

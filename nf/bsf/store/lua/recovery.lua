-- Notes that PCF ARGV[1] started at ARGV[2]. If that is news, KEYS[1] keeps it with the time at
-- which we learnt it, and KEYS[2] gets a clean-up to do. Times are Unix milliseconds.
local started = tonumber(ARGV[2])
local known, learnt = string.match(redis.call('HGET', KEYS[1], ARGV[1]) or '', '(%S+) (%S+)')
known, learnt = tonumber(known), tonumber(learnt)
-- A start that lay in the future came from a wrong clock, and must not hide the next real one.
if not known or started > known or (started < known and known > learnt + 60000) then
  local time = redis.call('TIME')
  local restart = string.format('%s %s%03d', ARGV[2], time[1], math.floor(time[2] / 1000))
  redis.call('HSET', KEYS[1], ARGV[1], restart)
  redis.call('HSET', KEYS[2], ARGV[1], restart)
end

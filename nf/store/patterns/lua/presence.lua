-- KEYS[1] holds when each process's entry runs out, KEYS[2] its description.
-- With ARGV, stores description ARGV[2] of process ARGV[1] for ARGV[3] seconds.
-- Without, returns the descriptions that have not run out.
local now = redis.call('TIME')[1]
if #ARGV == 0 then
  local live = redis.call('ZRANGEBYSCORE', KEYS[1], now, '+inf')
  return #live > 0 and redis.call('HMGET', KEYS[2], unpack(live)) or {}
end
-- A script that begins by deleting may go on in a full store.
redis.call('ZREM', KEYS[1], ARGV[1])
redis.call('ZADD', KEYS[1], string.format('%.0f', now + ARGV[3]), ARGV[1])
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', '(' .. now)) do
  redis.call('ZREM', KEYS[1], id)
  redis.call('HDEL', KEYS[2], id)
end
-- An entry that would outlast this new one dates from before Redis's clock stepped back.
if tonumber(ARGV[3]) > 0 then
  local latest = string.format('%.0f', now + ARGV[3])
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[1], '(' .. latest, '+inf')) do
    redis.call('ZADD', KEYS[1], latest, id)
  end
end

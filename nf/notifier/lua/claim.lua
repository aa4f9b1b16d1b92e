-- Leases subscriptions that are due. Follows claiming.lua.
-- Returns the time, when the next one falls due, and the claimed.

-- A change that lies ahead was made before Redis's clock stepped back, and so was its time in `due`.
-- It is due now, or after one lease if it is being delivered.
for _, id in ipairs(redis.call('ZRANGEBYSCORE', outbox.since, digits(now + 1), '+inf', 'LIMIT', 0, 256)) do
  local wait = redis.call('HEXISTS', outbox.leases, id) * ARGV[2]
  -- Deleting first gets this through a full store.
  redis.call('ZREM', outbox.since, id)
  redis.call('ZADD', outbox.since, digits(now), id)
  redis.call('ZADD', outbox.due, 'XX', digits(now + wait), id)
end

claim(redis.call('ZRANGEBYSCORE', outbox.due, '-inf', digits(now), 'LIMIT', 0, oldest))
if #claimed == oldest then
  claim(redis.call('ZREVRANGEBYSCORE', outbox.due, digits(now), '-inf', 'LIMIT', 0, newest))
end
return {now, redis.call('ZRANGE', outbox.due, 0, 0, 'WITHSCORES')[2] or false, claimed}

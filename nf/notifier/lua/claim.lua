-- Leases subscriptions that are due. Follows claiming.lua.
-- Returns the time, when the next one falls due, and the claimed.
claim(redis.call('ZRANGEBYSCORE', outbox.due, '-inf', digits(now), 'LIMIT', 0, oldest))
if #claimed == oldest then
  claim(redis.call('ZREVRANGEBYSCORE', outbox.due, digits(now), '-inf', 'LIMIT', 0, newest))
end
return {now, redis.call('ZRANGE', outbox.due, 0, 0, 'WITHSCORES')[2] or false, claimed}

-- Leases subscriptions that are due. Follows claiming.lua.
-- Returns the time, when the next one falls due, and the claimed.
for _, id in ipairs(redis.call('ZRANGEBYSCORE', outbox.due, '-inf', digits(now), 'LIMIT', 0, oldest)) do
  claim(id)
end
if #claimed == oldest then
  for _, id in ipairs(redis.call('ZREVRANGEBYSCORE', outbox.due, digits(now), '-inf', 'LIMIT', 0, newest)) do
    claim(id)
  end
end
return {now, redis.call('ZRANGE', outbox.due, 0, 0, 'WITHSCORES')[2] or false, claimed}

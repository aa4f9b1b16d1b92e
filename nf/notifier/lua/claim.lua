-- Leases up to ARGV[3] due subscriptions to claim ARGV[1] for ARGV[2] milliseconds.
-- Returns the time, when the next one falls due, and id, since and health for each.
local now = outbox_now()
local claimed = {}
for _, id in ipairs(redis.call('ZRANGEBYSCORE', outbox.due, '-inf', digits(now), 'LIMIT', 0, ARGV[3])) do
  -- Deleting first lets a full store go on delivering, which is what frees it.
  redis.call('HDEL', outbox.again, id)
  redis.call('ZADD', outbox.due, digits(now + ARGV[2]), id)
  redis.call('HSET', outbox.leases, id, ARGV[1])
  local since = redis.call('ZSCORE', outbox.since, id) or now
  claimed[#claimed + 1] = {id, since, redis.call('HGET', outbox.health, id)}
end
return {now, redis.call('ZRANGE', outbox.due, 0, 0, 'WITHSCORES')[2] or false, claimed}

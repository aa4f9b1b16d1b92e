-- Ends claim ARGV[2] on subscription ARGV[1]. ARGV[3] is the delay in milliseconds until it is due
-- again, or negative if all has been said. ARGV[4] is its new health, or empty to keep the old.
-- If ARGV[5] is not empty, it waits in that queue meanwhile. Follows queues.lua.
-- Returns 1 if this leaves the subscription waiting for another attempt.
local id, delay = ARGV[1], tonumber(ARGV[3])
if redis.call('HGET', outbox.leases, id) ~= ARGV[2] then
  return 0
end
redis.call('HDEL', outbox.leases, id)
if ARGV[4] ~= '' then
  redis.call('HSET', outbox.health, id, ARGV[4])
end
local changed = redis.call('HGET', outbox.again, id)
redis.call('HDEL', outbox.again, id)
if delay >= 0 then
  redis.call('ZADD', outbox.due, digits(outbox_now() + delay), id)
  if ARGV[5] ~= '' then
    queue_add(ARGV[5], id, delay)
  end
elseif changed then
  redis.call('ZADD', outbox.due, digits(outbox_now()), id)
  redis.call('ZADD', outbox.since, changed, id)
else
  outbox_clear(id)
  return 0
end
return 1

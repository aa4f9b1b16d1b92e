-- What the scripts that make claims share. Follows outbox.lua.
-- ARGV[1] is the claim, ARGV[2] its lease in milliseconds, and ARGV[3] the most it may take.
local now = outbox_now()
local claimed = {}

-- Half of a claim is taken from the newest end, so that a long backlog holds up nothing fresh.
local newest = math.floor(ARGV[3] / 2)
local oldest = ARGV[3] - newest

-- Leases a subscription, and adds its id, since and health to `claimed`.
local function claim(id)
  -- Deleting first lets a full store go on delivering, which is what frees it.
  redis.call('HDEL', outbox.again, id)
  redis.call('ZADD', outbox.due, digits(now + ARGV[2]), id)
  redis.call('HSET', outbox.leases, id, ARGV[1])
  local since = redis.call('ZSCORE', outbox.since, id) or now
  claimed[#claimed + 1] = {id, since, redis.call('HGET', outbox.health, id)}
end

-- What the scripts that make claims share. Follows outbox.lua.
-- ARGV[1] is the claim, ARGV[2] its lease in milliseconds, and ARGV[3] the most it may take.
local now = outbox_now()
local claimed = {}

-- Half of a claim is taken from the newest end, so that a long backlog holds up nothing fresh.
local newest = math.floor(ARGV[3] / 2)
local oldest = ARGV[3] - newest

-- Leases these subscriptions, and adds the id, since and health of each to `claimed`.
local function claim(ids)
  if #ids == 0 then
    return
  end
  local since = redis.call('ZMSCORE', outbox.since, unpack(ids))
  local health = redis.call('HMGET', outbox.health, unpack(ids))
  local expiry, due, leases = digits(now + ARGV[2]), {}, {}
  for at, id in ipairs(ids) do
    due[2 * at - 1], due[2 * at] = expiry, id
    leases[2 * at - 1], leases[2 * at] = id, ARGV[1]
    claimed[#claimed + 1] = {id, tonumber(since[at]) or now, health[at]}
  end
  -- Deleting first lets a full store go on delivering, which is what frees it.
  redis.call('HDEL', outbox.again, unpack(ids))
  redis.call('ZADD', outbox.due, unpack(due))
  redis.call('HSET', outbox.leases, unpack(leases))
end

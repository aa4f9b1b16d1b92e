-- The functions that change an outbox, which lists the subscriptions with something to be told.
-- This file is put before a script, which passes the outbox's keys as its first five.
local outbox = {
  due = KEYS[1],     -- subscription -> when to try next, or when its lease runs out
  since = KEYS[2],   -- subscription -> time of its oldest undelivered change
  leases = KEYS[3],  -- subscription -> the claim under which it is being delivered
  again = KEYS[4],   -- subscription -> time of its first change since that claim
  health = KEYS[5],  -- subscription -> how its deliveries have gone
}

local outbox_time, outbox_woken

-- Writes a large number in full and without an exponent, as Redis must be given it.
local function digits(number)
  return string.format('%.0f', number)
end

-- Redis's clock in milliseconds, so that notifiers need not agree on the time.
local function outbox_now()
  if not outbox_time then
    local time = redis.call('TIME')
    outbox_time = time[1] * 1000 + math.floor(time[2] / 1000)
  end
  return outbox_time
end

-- Records that a subscription has something to be told.
local function outbox_add(id)
  local now = digits(outbox_now())
  if redis.call('ZADD', outbox.due, 'NX', now, id) == 1 then
    redis.call('ZADD', outbox.since, now, id)
  elseif redis.call('HEXISTS', outbox.leases, id) == 1 then
    redis.call('HSETNX', outbox.again, id, now)
  end
  if not outbox_woken then
    outbox_woken = true
    -- The ACL may allow no channel. Notifiers then find the entry by polling.
    redis.pcall('PUBLISH', 'nf:outbox', outbox.due)
  end
end

-- Starts afresh after a change of URI: the old URI's failures, back-off and attempt no longer count.
local function outbox_restart(id)
  redis.call('HDEL', outbox.health, id)
  redis.call('HDEL', outbox.leases, id)
  if redis.call('ZADD', outbox.due, 'XX', 'CH', digits(outbox_now()), id) == 1 then
    outbox_add(id)
  end
end

-- Takes subscriptions off the list, and keeps their health.
local function outbox_clear(...)
  redis.call('ZREM', outbox.due, ...)
  redis.call('ZREM', outbox.since, ...)
  redis.call('HDEL', outbox.leases, ...)
  redis.call('HDEL', outbox.again, ...)
end

-- Removes every trace of subscriptions that have ended.
local function outbox_forget(...)
  outbox_clear(...)
  redis.call('HDEL', outbox.health, ...)
end

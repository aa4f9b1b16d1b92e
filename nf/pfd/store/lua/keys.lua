-- Follows outbox.lua and precedes each script here. keys.py names the keys in this order.
local pfd = {
  state = KEYS[6],          -- hash: see keys.py
  applications = KEYS[7],   -- hash: application -> its Application, as JSON
  revisions = KEYS[8],      -- sorted set: application, present or removed, by its last change
  removals = KEYS[9],       -- sorted set: removed application, by the revision of its removal
  transactions = KEYS[10],  -- hash: scsAsId NUL transactionId -> its Transaction, as JSON
  owners = KEYS[11],        -- sorted set: the names in `transactions`, in order
  subscriptions = KEYS[12], -- hash: subscription -> its record, as JSON
  watchers = KEYS[13],      -- sorted set: application (empty for all) NUL subscription, in order
  cursors = KEYS[14],       -- sorted set: subscription that is behind, by the revision it has reached
  targets = KEYS[15],       -- hash: subscription that is behind -> the revision it must reach
  progress = KEYS[16],      -- hash: subscription -> its Progress, as JSON
}

-- Reads `head` or `horizon`. Removals up to the revision in `horizon` have been forgotten.
local function state(field)
  return tonumber(redis.call('HGET', pfd.state, field) or 0)
end

-- Runs ZADD or ZREM on the entries that lead from applications to a subscription.
local function index_watchers(id, subscription, ...)
  local command = {...}
  local last = #command + 1
  for _, application in ipairs(subscription.applicationIds or {''}) do
    command[last] = application .. '\0' .. id
    redis.call(unpack(command))
  end
end

-- Records that a subscription has yet to hear of the revisions after `cursor`, up to `target`.
local function fall_behind(id, cursor, target)
  redis.call('ZADD', pfd.cursors, 'LT', cursor, id)
  redis.call('HSET', pfd.targets, id, target)
  outbox_add(id)
end

-- Follows outbox.lua and precedes each script here. keys.py names the keys in this order.
local pfd = {
  state = KEYS[6],          -- `head`: the last revision; `horizon`: see below; more in exports.py
  applications = KEYS[7],   -- application -> its record
  revisions = KEYS[8],      -- application, present or removed -> the revision of its last change
  removals = KEYS[9],       -- removed application -> the revision of its removal
  transactions = KEYS[10],  -- scsAsId NUL transactionId -> its record
  owners = KEYS[11],        -- the names in `transactions`, in order
  subscriptions = KEYS[12], -- subscription -> its record
  watchers = KEYS[13],      -- application (empty for all) NUL subscription, in order
  cursors = KEYS[14],       -- subscription that is behind -> the revision it has been told up to
  targets = KEYS[15],       -- subscription that is behind -> the last revision that concerns it
  progress = KEYS[16],      -- subscription -> what it has acknowledged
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

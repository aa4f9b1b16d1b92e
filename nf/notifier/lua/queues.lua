-- The queues of subscriptions that wait for a peer. Follows outbox.lua; their key is the sixth.
--
-- All queues share one sorted set, in which every score is 0 and a member is "queue due id". It is
-- only an index: a member counts while `due` still holds that time, at which the subscription is
-- claimed in the ordinary way. So a notifier that knows nothing of the queues loses nothing.
local queues = KEYS[6]

local function queue_place(queue, due)
  return string.format('%s %015.0f', queue, due)
end

-- The bounds of a queue's members, for ZRANGEBYLEX.
local function queue_bounds(queue)
  return '[' .. queue .. ' ', '(' .. queue .. '!'
end

-- Removes the members that have fallen due.
local function queue_prune(queue)
  local first_not_due = queue_place(queue, outbox_now() + 1)
  redis.call('ZREMRANGEBYLEX', queues, '[' .. queue .. ' ', '(' .. first_not_due)
end

local function queue_add(queue, id, delay)
  redis.call('ZADD', queues, 0, queue_place(queue, outbox_now() + delay) .. ' ' .. id)
  if redis.call('PTTL', queues) < delay then
    redis.call('PEXPIRE', queues, digits(delay + 1000))
  end
end

-- Removes up to `count` members from one end of a queue, and returns the ids of those that count.
local function queue_take(queue, count, from_newest)
  local first, last = queue_bounds(queue)
  local members
  local ids = {}
  if from_newest then
    members = redis.call('ZREVRANGEBYLEX', queues, last, first, 'LIMIT', 0, count)
  else
    members = redis.call('ZRANGEBYLEX', queues, first, last, 'LIMIT', 0, count)
  end
  for _, member in ipairs(members) do
    redis.call('ZREM', queues, member)
    local due, id = string.match(member, '^%S+ (%d+) (.*)$')
    local unchanged = tonumber(redis.call('ZSCORE', outbox.due, id) or -1) == tonumber(due)
    if unchanged and redis.call('HEXISTS', outbox.leases, id) == 0 then
      ids[#ids + 1] = id
    end
  end
  return ids
end

local function queue_length(queue)
  return redis.call('ZLEXCOUNT', queues, queue_bounds(queue))
end

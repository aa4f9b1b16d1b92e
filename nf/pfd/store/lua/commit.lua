-- Changes transactions and applications, and marks the subscriptions concerned: all or nothing.
-- ARGV[1] is the limit on applications and ARGV[2] the number of transactions. Triples follow, the
-- transactions' first: a name, what was read (the record; for an application its revision), and
-- the new record. Empty stands for absent. Returns 'done', 'conflict' or 'full'.
local limit, first = tonumber(ARGV[1]), 3 + 3 * ARGV[2]
-- So many removals outlive their delivery, for the sake of readers who are between two pages.
local KEPT_REMOVALS = 256

for i = 3, first - 1, 3 do
  if (redis.call('HGET', pfd.transactions, ARGV[i]) or '') ~= ARGV[i + 1] then
    return 'conflict'
  end
end
local growth, adds = 0, false
for i = first, #ARGV, 3 do
  local present = redis.call('HEXISTS', pfd.applications, ARGV[i])
  local revision = present == 1 and tonumber(redis.call('ZSCORE', pfd.revisions, ARGV[i])) or nil
  if revision ~= tonumber(ARGV[i + 1]) then
    return 'conflict'
  end
  adds = adds or ARGV[i + 2] ~= ''
  growth = growth + (ARGV[i + 2] ~= '' and 1 or 0) - present
end
if growth > 0 and redis.call('HLEN', pfd.applications) + growth > limit then
  return 'full'
end

-- The first write decides whether a full store refuses the script.
local before = digits(state('head'))
if adds then
  redis.call('HSET', pfd.state, 'head', before)
else
  redis.call('HDEL', pfd.state, 'head')
end

for i = 3, first - 1, 3 do
  if ARGV[i + 2] == '' then
    redis.call('HDEL', pfd.transactions, ARGV[i])
    redis.call('ZREM', pfd.owners, ARGV[i])
  else
    redis.call('HSET', pfd.transactions, ARGV[i], ARGV[i + 2])
    redis.call('ZADD', pfd.owners, 0, ARGV[i])
  end
end

local concerned = {}
local function concern(application, revision)
  local from, to = '[' .. application .. '\0', '(' .. application .. '\1'
  for _, watcher in ipairs(redis.call('ZRANGEBYLEX', pfd.watchers, from, to)) do
    concerned[watcher:sub(#application + 2)] = revision
  end
end

-- Revisions follow the clock, so none is given out twice even if a failover loses the last few.
local head, revision = math.max(tonumber(before), outbox_now() * 1000), before
for i = first, #ARGV, 3 do
  local id, record = ARGV[i], ARGV[i + 2]
  head = head + 1
  revision = digits(head)
  redis.call('ZADD', pfd.revisions, revision, id)
  if record == '' then
    redis.call('HDEL', pfd.applications, id)
    redis.call('ZADD', pfd.removals, revision, id)
  else
    redis.call('HSET', pfd.applications, id, record)
    redis.call('ZREM', pfd.removals, id)
  end
  concern(id, revision)
end
redis.call('HSET', pfd.state, 'head', revision)
if revision ~= before then
  concern('', revision)
end
for id, target in pairs(concerned) do
  fall_behind(id, before, target)
end

-- Forgets the removals that every subscriber has heard of, and any beyond the limit.
local slowest = redis.call('ZRANGE', pfd.cursors, 0, 0, 'WITHSCORES')[2] or '+inf'
local spare = redis.call('ZCARD', pfd.removals) - KEPT_REMOVALS
local heard = redis.call('ZCOUNT', pfd.removals, '-inf', slowest)
local count = math.max(math.min(heard, spare), spare - limit)
if count > 0 then
  local forgotten = redis.call('ZPOPMIN', pfd.removals, count)
  for i = 1, #forgotten, 2 do
    redis.call('ZREM', pfd.revisions, forgotten[i])
  end
  redis.call('HSET', pfd.state, 'horizon', digits(tonumber(forgotten[#forgotten])))
end
return 'done'

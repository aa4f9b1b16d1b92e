-- Changes transactions and applications, and puts the subscriptions concerned into the outbox, all
-- or nothing. ARGV begins as editing.lua describes.
-- After the transactions come triples of an application, the revision read and the new record.
-- Empty stands for absent. Returns 'done', 'conflict' or 'full'.
local limit, first = tonumber(ARGV[1]), transactions_end() + 1
if not may_commit() then
  return 'conflict'
end
local growth, adds = 0, false
for i = first, #ARGV, 3 do
  local revision = revision_of(pfd, ARGV[i])
  if revision ~= tonumber(ARGV[i + 1]) then
    return 'conflict'
  end
  adds = adds or ARGV[i + 2] ~= ''
  growth = growth + (ARGV[i + 2] ~= '' and 1 or 0) - (revision and 1 or 0)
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
commit_transactions()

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
  head = head + 1
  revision = digits(head)
  write_application(pfd, ARGV[i], ARGV[i + 2], revision)
  concern(ARGV[i], revision)
end
redis.call('HSET', pfd.state, 'head', revision)
if revision ~= before then
  concern('', revision)
end
for id, target in pairs(concerned) do
  fall_behind(id, before, target)
end
forget_removals(limit)
return 'done'

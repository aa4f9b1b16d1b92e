-- Commits a large change by putting its copies in place. The last of ARGV is its last step.
-- Returns what commit.lua does, or 'late' if the revisions reserved for it have been overtaken.
local MOST_REPLAYED = 2000
local step, base, first, head = unpack(redis.call('HMGET', stage.state, 'step', 'base', 'first', 'head'))
if step ~= ARGV[#ARGV] or not may_commit() or state('horizon') > tonumber(base) then
  return 'conflict'
end
if state('head') > tonumber(first) then
  return 'late'
end

-- What has been committed since the copying began goes into the copies too.
local since = redis.call(
  'ZRANGEBYSCORE', pfd.revisions, '(' .. base, '+inf', 'WITHSCORES', 'LIMIT', 0, MOST_REPLAYED + 1)
if #since > 2 * MOST_REPLAYED then
  return 'conflict'
end
for i = 1, #since, 2 do
  if tonumber(redis.call('ZSCORE', stage.revisions, since[i]) or 0) > tonumber(first) then
    return 'conflict'
  end
  write_application(stage, since[i], redis.call('HGET', pfd.applications, since[i]) or '', since[i + 1])
end
local count = redis.call('HLEN', stage.applications)
if count > math.max(tonumber(ARGV[1]), redis.call('HLEN', pfd.applications)) then
  return 'full'
end

redis.call('UNLINK', stage.state)
for _, name in ipairs(COPIED) do
  redis.call('UNLINK', pfd[name])
  if redis.call('EXISTS', stage[name]) == 1 then
    redis.call('RENAME', stage[name], pfd[name])
    redis.call('PERSIST', pfd[name])
  end
end
commit_transactions()
-- Finding the subscriptions that each application concerns would take too long.
local before = digits(state('head'))
for _, id in ipairs(redis.call('HKEYS', pfd.subscriptions)) do
  fall_behind(id, before, head)
end
redis.call('HSET', pfd.state, 'head', head)
return 'done'

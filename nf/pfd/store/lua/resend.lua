-- Starts a resend after a rollback. It takes some applications from set KEYS[17], records the
-- removal of those that the store does not have, and makes every subscription hear of everything
-- again. ARGV[1] is their new progress. Returns 0 if the set was empty, or nobody subscribes.
local lost = redis.call('SPOP', KEYS[17], 2000)
if #lost == 0 then
  return 0
end
local subscriptions = redis.call('HKEYS', pfd.subscriptions)
if #subscriptions == 0 then
  redis.call('UNLINK', KEYS[17])
  return 0
end

local head, forgotten_up_to = state('head'), state('horizon')
-- These removals are nobody's wish, so a merge must know them. They may take several runs.
local lost_after = state('lost_up_to') == head and state('lost_after') or head
for _, id in ipairs(lost) do
  if id ~= '' and not redis.call('ZSCORE', pfd.revisions, id) then
    head = math.max(head, outbox_now() * 1000) + 1
    redis.call('ZADD', pfd.revisions, digits(head), id)
    redis.call('ZADD', pfd.removals, digits(head), id)
  end
end
redis.call('HSET', pfd.state, 'head', digits(head), 'horizon', 0)
if head > lost_after then
  redis.call('HSET', pfd.state, 'lost_after', digits(lost_after), 'lost_up_to', digits(head))
end

for _, id in ipairs(subscriptions) do
  -- A subscription that has missed forgotten removals gets a cursor below 0, and so is dropped.
  local cursor = tonumber(redis.call('ZSCORE', pfd.cursors, id) or forgotten_up_to)
  redis.call('HSET', pfd.progress, id, ARGV[1])
  fall_behind(id, cursor < forgotten_up_to and -1 or 0, digits(head))
end
return 1

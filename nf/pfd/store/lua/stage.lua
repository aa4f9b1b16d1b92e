-- Step number ARGV[1] of preparing a large change. Step 0 reserves revisions from ARGV[2]
-- microseconds ahead, which leaves the lower ones to whatever commits meanwhile. Steps 1 to 3 copy
-- a key each. Later steps change the copies, by triples as in commit.lua.
local step = tonumber(ARGV[1])
if step == 0 then
  local first = digits(math.max(state('head'), outbox_now() * 1000) + ARGV[2])
  redis.call('HSET', stage.state, 'base', digits(state('head')), 'first', first, 'head', first)
elseif tonumber(redis.call('HGET', stage.state, 'step')) ~= step - 1 then
  return 'conflict'
elseif COPIED[step] then
  redis.call('COPY', pfd[COPIED[step]], stage[COPIED[step]], 'REPLACE')
else
  local head = tonumber(redis.call('HGET', stage.state, 'head'))
  for i = 2, #ARGV, 3 do
    if revision_of(stage, ARGV[i]) ~= tonumber(ARGV[i + 1]) then
      return 'conflict'
    end
    head = head + 1
    write_application(stage, ARGV[i], ARGV[i + 2], digits(head))
  end
  redis.call('HSET', stage.state, 'head', digits(head))
end
redis.call('HSET', stage.state, 'step', step)
for _, key in pairs(stage) do
  redis.call('EXPIRE', key, 120)
end
return 'done'

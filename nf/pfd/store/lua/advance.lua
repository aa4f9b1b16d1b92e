-- Moves subscription ARGV[1] from the record, cursor and progress in ARGV[2] to ARGV[4], on to
-- cursor ARGV[5] and progress ARGV[6]. If it has moved meanwhile, it is set back to the old cursor,
-- with progress ARGV[7].
local id, cursor = ARGV[1], tonumber(ARGV[3])
local record = redis.call('HGET', pfd.subscriptions, id)
if not record then
  return
end
local progress = redis.call('HGET', pfd.progress, id) or '{}'
-- Deleting first lets a full store go on delivering.
redis.call('HDEL', pfd.progress, id)

if record ~= ARGV[2] or progress ~= ARGV[4]
  or tonumber(redis.call('ZSCORE', pfd.cursors, id) or -1) ~= cursor then
  -- The notification was overtaken and may have undone a later one: say it all again, in full.
  redis.call('HSET', pfd.progress, id, ARGV[7])
  fall_behind(id, digits(math.max(cursor, state('horizon'))), digits(state('head')))
  return
end

redis.call('HSET', pfd.progress, id, ARGV[6])
if tonumber(redis.call('HGET', pfd.targets, id)) > tonumber(ARGV[5]) then
  redis.call('ZADD', pfd.cursors, ARGV[5], id)
else
  redis.call('ZREM', pfd.cursors, id)
  redis.call('HDEL', pfd.targets, id)
end

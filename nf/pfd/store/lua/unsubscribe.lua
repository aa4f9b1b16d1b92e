-- Ends subscription ARGV[1]. Returns 0 if there is none.
local id = ARGV[1]
local record = redis.call('HGET', pfd.subscriptions, id)
if not record then
  return 0
end
redis.call('HDEL', pfd.subscriptions, id)
index_watchers(id, cjson.decode(record).subscription, 'ZREM', pfd.watchers)
redis.call('ZREM', pfd.cursors, id)
redis.call('HDEL', pfd.targets, id)
redis.call('HDEL', pfd.progress, id)
outbox_forget(id)
return 1

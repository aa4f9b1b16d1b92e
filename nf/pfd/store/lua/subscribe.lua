-- Stores PfdSubscription ARGV[2] as subscription ARGV[1]. With a limit in ARGV[3] it is a new one;
-- without, it replaces one. Returns 0 if the limit is reached, or there is none to replace.
local id, wanted, limit = ARGV[1], cjson.decode(ARGV[2]), tonumber(ARGV[3])
local old = redis.call('HGET', pfd.subscriptions, id)
if limit and redis.call('HLEN', pfd.subscriptions) >= limit or not (limit or old) then
  return 0
end
local record = '{"since":' .. digits(state('head')) .. ',"subscription":' .. ARGV[2] .. '}'
redis.call('HSET', pfd.subscriptions, id, record)
if old then
  old = cjson.decode(old).subscription
  index_watchers(id, old, 'ZREM', pfd.watchers)
  if old.notifyUri ~= wanted.notifyUri then
    outbox_restart(id)
  end
end
index_watchers(id, wanted, 'ZADD', pfd.watchers, 0)
return 1

-- Head, record, cursor and progress of subscription ARGV[1]; nothing unless it is behind.
local id = ARGV[1]
local cursor = redis.call('ZSCORE', pfd.cursors, id)
return cursor and {
  state('head'),
  redis.call('HGET', pfd.subscriptions, id),
  tonumber(cursor),
  redis.call('HGET', pfd.progress, id) or '{}',
}

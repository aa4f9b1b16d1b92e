-- Returns the last revision, and the record, cursor and progress of subscription ARGV[1].
-- Returns nothing unless the subscription is behind.
local id = ARGV[1]
local cursor = redis.call('ZSCORE', pfd.cursors, id)
return cursor and {
  state('head'),
  redis.call('HGET', pfd.subscriptions, id),
  tonumber(cursor),
  redis.call('HGET', pfd.progress, id) or '{}',
}

-- Records that every booking is counted in its new areas, unless the conditions have changed since
-- version ARGV[1].
if redis.call('HGET', KEYS[1], 'version') == ARGV[1] then
  redis.call('HDEL', KEYS[1], 'moving')
end

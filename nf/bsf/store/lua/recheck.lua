-- Sets recheck ARGV[1] in hash KEYS[1] to the new version ARGV[2].
-- Deleting first gets this through a full store, where a binding with subscribers must be removable.
redis.call('HDEL', KEYS[1], ARGV[1])
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])

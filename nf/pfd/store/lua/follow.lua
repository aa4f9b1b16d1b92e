-- Follows stamp.lua. Returns up to ARGV[4] applications of KEYS[2] that changed after revision
-- ARGV[3], each followed by its revision.
return redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[3], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[4])

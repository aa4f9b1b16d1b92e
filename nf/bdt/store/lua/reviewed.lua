-- Records that the bookings have been reviewed, unless the conditions have changed since version
-- ARGV[1]. ARGV[2] is the count of freed bookings that the review began with, and ARGV[3] whether
-- it found an overload. Without an overload, what was freed meanwhile needs no review.
local conditions, version, freed, overloaded = KEYS[1], unpack(ARGV)
if redis.call('HGET', conditions, 'version') ~= version then
  return
end
redis.call('HDEL', conditions, 'review', 'overloaded')
if overloaded == '1' then
  redis.call('HSET', conditions, 'overloaded', 1)
else
  freed = redis.call('HGET', conditions, 'freed') or 0
end
-- A review by the first release leaves out the AFs' policies, and sets neither `covered` field.
redis.call('HSET', conditions, 'freed_reviewed', freed, 'freed_covered', freed, 'covered', version)

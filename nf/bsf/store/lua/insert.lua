-- Puts record ARGV[2] into bucket KEYS[1] as ARGV[1].
-- With two arguments it does so only if the bucket is empty, and otherwise returns what it holds.
-- With more it does so anyway, first removing each id of the pairs from ARGV[4] on whose record
-- is still the one given. It then returns the ids removed, and what else the bucket holds.
local bucket = KEYS[1]
if #ARGV == 2 then
  if redis.call('EXISTS', bucket) == 1 then
    return redis.call('HGETALL', bucket)
  end
  redis.call('HSET', bucket, ARGV[1], ARGV[2])
  return false
end
-- Adding comes first, so that a full store refuses before anything is removed.
redis.call('HSET', bucket, ARGV[1], ARGV[2])
local removed = {}
for i = 4, #ARGV, 2 do
  if redis.call('HGET', bucket, ARGV[i]) == ARGV[i + 1] then
    redis.call('HDEL', bucket, ARGV[i])
    removed[#removed + 1] = ARGV[i]
  end
end
return {removed, redis.call('HGETALL', bucket)}

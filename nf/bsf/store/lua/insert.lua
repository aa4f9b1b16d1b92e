-- Puts record ARGV[2] into bucket KEYS[1] as ARGV[1].
-- With two arguments it does so only if the bucket is empty, and otherwise returns what it holds.
-- With more it returns the ids that it has removed, and what the bucket then holds. If ARGV[3] is
-- not empty and is the first member of a record there, it changes nothing. Otherwise it inserts,
-- and removes each id of the pairs from ARGV[4] on whose record is still the one given.
local bucket = KEYS[1]
if #ARGV == 2 then
  if redis.call('EXISTS', bucket) == 1 then
    return redis.call('HGETALL', bucket)
  end
  redis.call('HSET', bucket, ARGV[1], ARGV[2])
  return false
end
if ARGV[3] ~= '' then
  local entries = redis.call('HGETALL', bucket)
  for i = 2, #entries, 2 do
    if string.sub(entries[i], 2, #ARGV[3] + 1) == ARGV[3] then
      return {{}, entries}
    end
  end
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

-- Removes from what transaction ARGV[1] must be told each application that still has its stamp in
-- the JSON map ARGV[2]. Returns 1 if any is left.
local reports, id = KEYS[6], ARGV[1]
local waiting = cjson.decode(redis.call('HGET', reports, id) or '{}')
for application, stamp in pairs(cjson.decode(ARGV[2])) do
  if waiting[application] == stamp then
    waiting[application] = nil
  end
end
redis.call('HDEL', reports, id)
if next(waiting) then
  redis.call('HSET', reports, id, cjson.encode(waiting))
  return 1
end
-- The end of a transaction does not touch these keys, so nothing may stay behind in them.
outbox_forget(id)
return 0

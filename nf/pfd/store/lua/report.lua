-- Adds the applications from ARGV[3] on, with stamp ARGV[2], to what transaction ARGV[1] must be
-- told. KEYS[6] holds transaction -> application -> stamp, the inner map as JSON.
local reports, id = KEYS[6], ARGV[1]
local waiting = cjson.decode(redis.call('HGET', reports, id) or '{}')
for i = 3, #ARGV do
  waiting[ARGV[i]] = ARGV[2]
end
-- Deleting first lets a full store go on delivering.
redis.call('HDEL', reports, id)
redis.call('HSET', reports, id, cjson.encode(waiting))
outbox_add(id)

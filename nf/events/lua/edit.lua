-- Replaces chunk ARGV[1] by ARGV[3] if its SHA-1 is still ARGV[2], and says whether it is done.
-- Its writer may then no longer replace it, and so cannot bring back what was taken out.
local name = ARGV[1]
local data = redis.call('HGET', chunks, name)
if not data then return 1 end
if redis.sha1hex(data) ~= ARGV[2] then return 0 end
-- A full store refuses a script only at its first write.
redis.call('ZREM', gaps, '')
put(name, ARGV[3])
redis.call('HSET', chunks, 'e:' .. name, 1)
return 1

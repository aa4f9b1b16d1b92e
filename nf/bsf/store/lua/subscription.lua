-- Changes subscription ARGV[1] in hash KEYS[6], if the SHA-1 of its state is still ARGV[2] (empty:
-- if there is none). ARGV[3] is the new state, or empty to end it. ARGV[4] is 1 if it has something
-- to be told, and ARGV[5] if its URI is new. ARGV[6] is its time in the schedule of expiries KEYS[7]:
-- 0 for none, or empty to leave that as it is. Follows outbox.lua.
local id = ARGV[1]
local old = redis.call('HGET', KEYS[6], id)
if (old and redis.sha1hex(old) or '') ~= ARGV[2] then
  return 0
end
if old then
  -- A full store takes no new subscription, but goes on serving those it has.
  redis.call('HDEL', KEYS[6], id)
end
if ARGV[3] == '' or ARGV[6] == '0' then
  redis.call('ZREM', KEYS[7], id)
elseif ARGV[6] ~= '' then
  redis.call('ZADD', KEYS[7], ARGV[6], id)
end
if ARGV[3] == '' then
  outbox_forget(id)
  return 1
end
redis.call('HSET', KEYS[6], id, ARGV[3])
if ARGV[5] == '1' then
  outbox_restart(id)
end
if ARGV[4] == '1' then
  outbox_add(id)
end
return 1

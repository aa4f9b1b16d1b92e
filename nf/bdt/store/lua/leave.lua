-- Marks a replica as stopped. If it was the last with the plan in force, the next replica to start
-- need not wait for the hold to run out. `strangers` tells of replicas outside the roster.
local name, milliseconds, strangers = unpack(ARGV)
local lifetime = tonumber(milliseconds)
local members = roster_read(lifetime)
local me = members[name]
if not me then
  return
end
me.stopped = true
redis.call('HSET', roster, name, cjson.encode(me))
if strangers == '0' and redis.call('GET', hold) == me.digest
    and not any_running(members, function(member) return member.digest == me.digest end) then
  redis.call('SET', hold, string.format('left:%.0f', now + lifetime))
end

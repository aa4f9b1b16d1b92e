-- Enters a replica in the roster, and makes its plan the cluster's if that is its due.
-- Without the plan itself among the arguments, it answers 'send' rather than change the plan.
local conditions, ledger = KEYS[3], KEYS[4]
local name, about, built_in, starting, milliseconds, plan, layout, version = unpack(ARGV)
local me, lifetime = cjson.decode(about), tonumber(milliseconds)

local members = roster_read(lifetime)
local before = members[name]
me.seen = now
me.since = before and now - before.seen < lifetime / 3 and before.since or now
redis.call('HSET', roster, name, cjson.encode(me))
redis.call('PEXPIRE', roster, milliseconds)

local stored = redis.call('HMGET', conditions, 'digest', 'layout')
local holder = redis.call('GET', hold)
local left = holder and tonumber(string.match(holder, '^left:(%d+)$') or '')
-- Replicas of the first release hold the built-in plan too, but it gives way to any other.
local vacant = not holder or holder == built_in or (left and left <= now)

local due
if me.digest ~= built_in then
  due = starting == '1' or vacant or holder == me.digest
elseif any_running(members, function(member) return member.digest ~= built_in end) then
  due = false
elseif starting == '1' then
  due = left or (vacant and not stored[1])
else
  -- An outage or an emptied store ends every hold. The holders get time to come back.
  due = vacant and now - me.since >= lifetime / 2
end
if not due then
  return 'kept'
end

local changed = stored[1] ~= me.digest
if changed then
  if not plan then
    return 'send'
  end
  redis.call('HSET', conditions, 'plan', plan, 'digest', me.digest, 'layout', layout,
    'version', version, 'review', 1)
  if stored[2] ~= layout and redis.call('EXISTS', ledger) == 1 then
    redis.call('HSET', conditions, 'moving', 1)
  end
end
if me.digest ~= built_in then
  redis.call('SET', hold, me.digest, 'PX', milliseconds)
elseif left then
  redis.call('DEL', hold)
end
return changed and 'changed' or 'kept'

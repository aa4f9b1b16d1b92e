-- Renews a replica's entry, and puts its plan in force if it wins: a configured plan wins when its
-- replica starts or the lease is vacant, and the built-in plan only if no replica has another.
-- If the plan is to change but is not among the arguments, the script answers 'send'.
local conditions, ledger = KEYS[3], KEYS[4]
local name, record, built_in, starting, milliseconds, plan, layout, version = unpack(ARGV)
local me, lifetime = cjson.decode(record), tonumber(milliseconds)

local replicas = read_replicas(lifetime)
local before = replicas[name]
me.seen = now
me.since = before and now - before.seen < lifetime / 3 and before.since or now
redis.call('HSET', replica_plans, name, cjson.encode(me))
redis.call('PEXPIRE', replica_plans, milliseconds)

local stored = redis.call('HMGET', conditions, 'digest', 'layout')
local leased = redis.call('GET', lease)
local left = leased and tonumber(string.match(leased, '^left:(%d+)$') or '')
-- Replicas of the first release take the lease for the built-in plan too. That counts as vacant.
local vacant = not leased or leased == built_in or (left and left <= now)

local wins
if me.digest ~= built_in then
  wins = starting == '1' or vacant or leased == me.digest
elseif any_running(replicas, function(replica) return replica.digest ~= built_in end) then
  wins = false
elseif starting == '1' then
  wins = left or (vacant and not stored[1])
else
  -- An outage or an emptied store ends every lease. Replicas with a plan get time to come back.
  wins = vacant and now - me.since >= lifetime / 2
end
if not wins then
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
  redis.call('SET', lease, me.digest, 'PX', milliseconds)
elseif left then
  redis.call('DEL', lease)
end
return changed and 'changed' or 'kept'

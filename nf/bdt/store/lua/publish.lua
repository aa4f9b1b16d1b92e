-- Makes a replica's plan the cluster's: at once if it has just started, and otherwise only when
-- no running replica has the plan in force. Returns 1 if the plan changed.
local conditions, ledger, running = KEYS[1], KEYS[2], KEYS[3]
local digest, layout, plan, version, starting, milliseconds = unpack(ARGV)
if starting == '0' and (redis.call('GET', running) or digest) ~= digest then
  return 0
end
local stored = redis.call('HMGET', conditions, 'digest', 'layout')
local changed = stored[1] ~= digest
if changed then
  redis.call('HSET', conditions, 'plan', plan, 'digest', digest, 'layout', layout,
    'version', version, 'review', 1)
  if stored[2] ~= layout and redis.call('EXISTS', ledger) == 1 then
    redis.call('HSET', conditions, 'moving', 1)
  end
end
redis.call('SET', running, digest, 'PX', milliseconds)
return changed and 1 or 0

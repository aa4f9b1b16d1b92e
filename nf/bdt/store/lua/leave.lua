-- Records that a replica has stopped. If it was the last with the plan in force, the next replica
-- to start need not wait for the lease to run out. `unlisted` is '1' if replicas run that have no
-- entry, and those may still have the plan.
local name, milliseconds, unlisted = unpack(ARGV)
local lifetime = tonumber(milliseconds)
local replicas = read_replicas(lifetime)
local me = replicas[name]
if not me then
  return
end
me.stopped = true
redis.call('HSET', replica_plans, name, cjson.encode(me))
if unlisted == '0' and redis.call('GET', lease) == me.digest
    and not any_running(replicas, function(replica) return replica.digest == me.digest end) then
  redis.call('SET', lease, string.format('left:%.0f', now + lifetime))
end

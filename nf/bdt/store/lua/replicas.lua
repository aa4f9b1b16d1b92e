-- Shared by the scripts whose first two keys are the hash of the replicas' entries and the lease on
-- the plan in force. The lease holds that plan's digest for as long as a replica renews it. Once
-- the last replica with the plan has stopped in good order, the lease holds "left:" and the time
-- until which the running replicas still wait for it to come back.
local replica_plans, lease = KEYS[1], KEYS[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- Returns the replicas heard from within `lifetime` milliseconds, by name, and deletes the others.
local function read_replicas(lifetime)
  local replicas, flat = {}, redis.call('HGETALL', replica_plans)
  for i = 1, #flat, 2 do
    local replica = cjson.decode(flat[i + 1])
    if now - replica.seen < lifetime then
      replicas[flat[i]] = replica
    else
      redis.call('HDEL', replica_plans, flat[i])
    end
  end
  return replicas
end

local function any_running(replicas, test)
  for _, replica in pairs(replicas) do
    if not replica.stopped and test(replica) then
      return true
    end
  end
  return false
end

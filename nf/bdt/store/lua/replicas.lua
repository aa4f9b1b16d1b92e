-- Put before a script whose first two keys are the roster and the hold on the plan in force.
-- The hold is that plan's digest for as long as a replica renews it. Once the last replica with
-- the plan has stopped in good order, it is "left:" and the time until which others still wait.
local roster, hold = KEYS[1], KEYS[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

-- Every replica heard from within `lifetime` milliseconds, by name. The others are forgotten.
local function roster_read(lifetime)
  local members, flat = {}, redis.call('HGETALL', roster)
  for i = 1, #flat, 2 do
    local member = cjson.decode(flat[i + 1])
    if now - member.seen < lifetime then
      members[flat[i]] = member
    else
      redis.call('HDEL', roster, flat[i])
    end
  end
  return members
end

local function any_running(members, test)
  for _, member in pairs(members) do
    if not member.stopped and test(member) then
      return true
    end
  end
  return false
end

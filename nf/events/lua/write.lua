-- Writes a chunk or a gap if one is given, and drops the oldest chunks that are over the limits.
-- Returns -1, or if the chunk may no longer be replaced, how many of its events were stored.
local now, share, is_routine = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3] == '1'
local max_age, max_bytes, sets_limits = tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6] == '1'
local gap, name, last, count, stored, data = unpack(ARGV, 7)
local MOST_GAPS, MOST_DROPPED, LEAST_FOR_FAILURES = 100, 2000, 256 * 1024

-- Makes one gap of the two with the same cause that have the least time between them.
local function join_closest_gaps()
  local latest, least, earlier, later = {}, math.huge, nil, nil
  for _, text in ipairs(redis.call('ZRANGE', gaps, 0, -1)) do
    local each = {text = text, gap = cjson.decode(text)}
    local before = latest[each.gap.cause]
    if before and each.gap.first - before.gap.last < least then
      least, earlier, later = each.gap.first - before.gap.last, before, each
    end
    latest[each.gap.cause] = each
  end
  local one, other, noted = earlier.gap, later.gap, redis.call('ZSCORE', gaps, later.text)
  one.first, one.last = math.min(one.first, other.first), math.max(one.last, other.last)
  one.count = one.count + other.count
  redis.call('ZREM', gaps, earlier.text, later.text)
  redis.call('ZADD', gaps, noted, cjson.encode(one))
end

local exists = redis.call('EXISTS', chunks) == 1
if not (exists or name or gap ~= '') then return -1 end
-- A full store refuses a script only at its first write.
redis.call('ZREM', gaps, '')
if not exists then redis.call('UNLINK', index) end
if number_in('max_age') == 0 or sets_limits then
  if number_in('max_age') ~= max_age or number_in('max_bytes') ~= max_bytes then
    redis.call('HSET', chunks, 'max_age', ARGV[4], 'max_bytes', ARGV[5])
  end
else
  max_age, max_bytes = number_in('max_age'), number_in('max_bytes')
end

local reply = -1
if name then
  local found = number_in('n:' .. name)
  if redis.call('HEXISTS', chunks, 'e:' .. name) == 1 then
    reply = found
  elseif found == 0 and stored ~= '0' then
    reply = tonumber(stored)
  elseif found < tonumber(count) then
    put(name, data)
    redis.call('HSET', chunks, 'n:' .. name, count)
    redis.call('ZADD', index, last, name)
  end
end
if gap ~= '' then
  redis.call('ZADD', gaps, ARGV[1], gap)
  if redis.call('ZCARD', gaps) > MOST_GAPS then join_closest_gaps() end
end

local bytes, room, cause = number_in('bytes'), max_bytes * share, 'max_bytes'
-- A server that refuses INFO leaves only our own limit.
local memory = redis.pcall('INFO', 'memory')
local most = type(memory) == 'string' and tonumber(memory:match('\nmaxmemory:(%d+)')) or 0
if most > 0 then
  local allowed = most / 10 * share
  if is_routine then
    allowed = math.min(allowed, bytes + 0.8 * most - tonumber(memory:match('used_memory:(%d+)')))
  else
    allowed = math.max(allowed, LEAST_FOR_FAILURES)
  end
  if allowed < room then room, cause = allowed, 'maxmemory' end
end

for _ = 1, MOST_DROPPED do
  local oldest, time = unpack(redis.call('ZRANGE', index, 0, 0, 'WITHSCORES'))
  local is_old = oldest and tonumber(time) < now - max_age
  if not (is_old or (oldest and bytes > room)) then break end
  if not is_old then
    add_to('dropped', number_in('n:' .. oldest))
    redis.call('HSET', chunks, 'dropped_for', cause)
    if tonumber(time) > number_in('dropped_until') then
      redis.call('HSET', chunks, 'dropped_until', time)
    end
  end
  bytes = add_to('bytes', 0 - size_of(oldest))
  redis.call('HDEL', chunks, oldest, 'n:' .. oldest, 'e:' .. oldest)
  redis.call('ZREM', index, oldest)
end
redis.call('ZREMRANGEBYSCORE', gaps, '-inf', string.format('%d', now - max_age))

-- So the history also goes if no replica is left that knows of it.
for _, key in ipairs((name or gap ~= '' or bytes > 0) and KEYS or {}) do
  if redis.call('PTTL', key) < (max_age + 60) * 1000 then
    redis.call('EXPIRE', key, string.format('%d', max_age + 3600))
  end
end
return reply

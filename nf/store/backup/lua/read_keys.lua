-- For each of KEYS that exists: its name, type, time to live in milliseconds, and elements.
-- With ARGV[1], a hash or sorted set of more members than that comes without them.
local sizes = ARGV[1] and {hash = 'HLEN', zset = 'ZCARD'} or {}
local readers = {
  hash = {'HGETALL'},
  set = {'SMEMBERS'},
  zset = {'ZRANGE', 0, -1, 'WITHSCORES'},
  list = {'LRANGE', 0, -1},
}
local found = {}
for _, key in ipairs(KEYS) do
  local kind = redis.call('TYPE', key).ok
  if kind ~= 'none' then
    local elements = {}
    if kind == 'string' then
      elements = {redis.call('GET', key)}
    elseif not (sizes[kind] and redis.call(sizes[kind], key) > tonumber(ARGV[1])) then
      elements = redis.call(readers[kind][1], key, unpack(readers[kind], 2))
    end
    found[#found + 1] = {key, kind, redis.call('PTTL', key), elements}
  end
end
return found

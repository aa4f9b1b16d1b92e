-- Adds elements to each of KEYS. For each, ARGV has the command that adds, the time to live in
-- milliseconds (negative for none), the number of arguments, and those.
local at = 1
for _, key in ipairs(KEYS) do
  local command, ttl, last = ARGV[at], tonumber(ARGV[at + 1]), at + 2 + ARGV[at + 2]
  for first = at + 3, last, 1000 do
    redis.call(command, key, unpack(ARGV, first, math.min(first + 999, last)))
  end
  if ttl >= 0 then
    redis.call('PEXPIRE', key, ttl + 1)
  end
  at = last + 1
end

-- Fills the first of KEYS. For each, ARGV has the command that adds to it, the time to live in
-- milliseconds (empty for none), the number of arguments, and those. RENAME has one argument:
-- a later one of KEYS, which takes this key's place.
local at = 1
for _, key in ipairs(KEYS) do
  if at > #ARGV then
    break
  end
  local command, ttl, last = ARGV[at], ARGV[at + 1], at + 2 + ARGV[at + 2]
  if command == 'RENAME' then
    redis.call('UNLINK', key)
    redis.call('RENAME', ARGV[last], key)
    redis.call('PERSIST', key)
  else
    for first = at + 3, last, 1000 do
      redis.call(command, key, unpack(ARGV, first, math.min(first + 999, last)))
    end
  end
  if ttl ~= '' then
    redis.call('PEXPIRE', key, ttl)
  end
  at = last + 1
end

-- Precedes a script that reads, and whose own keys and arguments follow KEYS[1] and ARGV[2].
-- KEYS[1] holds a process's last stamp, which must be at least ARGV[1]. If it is not, the reply is
-- the stamp that has survived. Otherwise ARGV[2] is stamped, and the script's table is the reply.
local survived = redis.call('GET', KEYS[1]) or '0'
if tonumber(survived) < tonumber(ARGV[1]) then
  return tonumber(survived)
end
-- Deleting first gets this through a full store.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], tonumber(survived) > tonumber(ARGV[2]) and survived or ARGV[2], 'EX', 86400)

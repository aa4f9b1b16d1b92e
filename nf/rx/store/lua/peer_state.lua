-- Notes that peer ARGV[1] has Origin-State-Id ARGV[2], at time ARGV[3]. KEYS[1] holds the highest
-- state of each peer. A higher one goes into KEYS[2], the restarts that are yet to be dealt with.
-- A peer's first state goes there with the time 0, since it does not show that the peer restarted.
local known = redis.call('HGET', KEYS[1], ARGV[1])
if not known or tonumber(ARGV[2]) > tonumber(known) then
  -- A script that begins by deleting may go on in a full store.
  redis.call('HDEL', KEYS[1], ARGV[1])
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
  redis.call('HSET', KEYS[2], ARGV[1], ARGV[2] .. ' ' .. (known and ARGV[3] or 0))
end

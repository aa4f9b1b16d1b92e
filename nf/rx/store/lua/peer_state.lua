-- Notes that peer ARGV[1] has Origin-State-Id ARGV[2], at time ARGV[3]. KEYS[1] holds the highest
-- state of each peer, a space, and when that was last noted. A higher state goes into KEYS[2], the
-- restarts that are yet to be dealt with, with the time of the state before it, or else with 0.
local known, seen = string.match(redis.call('HGET', KEYS[1], ARGV[1]) or '0 0', '(%S+) (%S+)')
if tonumber(ARGV[2]) >= tonumber(known) then
  -- A script that begins by deleting may go on in a full store.
  redis.call('HDEL', KEYS[1], ARGV[1])
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. ' ' .. ARGV[3])
end
if tonumber(ARGV[2]) > tonumber(known) then
  redis.call('HSET', KEYS[2], ARGV[1], ARGV[2] .. ' ' .. seen)
end

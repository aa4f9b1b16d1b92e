-- Gives the proof of application session ARGV[1], or 1 if it has none. Gives 0 if it has ended, or if
-- its entry is no longer ARGV[2]. With ARGV[3], it also lets the session expire in so many
-- milliseconds. app_sessions.lua describes the keys.
local sessions, expiries, proofs, name = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
if redis.call('HGET', sessions, name) ~= ARGV[2] or not redis.call('ZSCORE', expiries, name) then
  return 0
end
if ARGV[3] then
  local time = redis.call('TIME')
  -- A script that begins by deleting may go on in a full store.
  redis.call('ZREM', expiries, name)
  redis.call('ZADD', expiries, string.format('%.0f', time[1] * 1000 + time[2] / 1000 + ARGV[3]), name)
end
return redis.call('HGET', proofs, name) or 1

-- Notes that PCF ARGV[1] started at ARGV[2], by its own clock. If that is news, KEYS[1] keeps it
-- with ARGV[3], the time at which we learnt it, and KEYS[2] gets a clean-up to do. ARGV[4] is the
-- start on our steady clock. Times are Unix milliseconds.
--
-- A start that is dated before the last one may still have come after it, if clocks have stepped
-- back. KEYS[3] then keeps the start that it has superseded, and KEYS[4] gets a clean-up of that.
local pcf, started, now, ours = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local known, learnt = string.match(redis.call('HGET', KEYS[1], pcf) or '', '(%S+) (%S+)')
if known == ARGV[2] or redis.call('HGET', KEYS[3], pcf) == ARGV[2] then
  return
end
if known and started < tonumber(known) then
  if tonumber(learnt) < ours and ours <= now then
    redis.call('HSET', KEYS[3], pcf, known)
    redis.call('HSET', KEYS[4], pcf, known .. ' ' .. ARGV[3])
  -- A start that lay in the future came from a wrong clock, and must not hide the next real one.
  elseif tonumber(known) <= learnt + 60000 then
    return
  end
end
redis.call('HSET', KEYS[1], pcf, ARGV[2] .. ' ' .. ARGV[3])
redis.call('HSET', KEYS[2], pcf, ARGV[2] .. ' ' .. ARGV[3])

-- Stores one replica's counts of tick ARGV[1]: their summary ARGV[2] in stream KEYS[1], unless it
-- is empty, and the whole record ARGV[3] in stream KEYS[2]. All is kept for ARGV[5] milliseconds.
-- KEYS[3] holds the replica's last serial number, so a repeated write (ARGV[4]) counts only once.
if tonumber(redis.call('GET', KEYS[3]) or 0) >= tonumber(ARGV[4]) then
  return
end
local oldest = string.format('%.0f', redis.call('TIME')[1] * 1000 - ARGV[5])
for at = 1, 2 do
  -- A script that begins by deleting may go on in a full store.
  redis.call('XTRIM', KEYS[at], 'MINID', oldest)
  if ARGV[at + 1] ~= '{}' then
    redis.call('XADD', KEYS[at], '*', ARGV[1], ARGV[at + 1])
    redis.call('PEXPIRE', KEYS[at], ARGV[5])
  end
end
redis.call('SET', KEYS[3], ARGV[4], 'PX', ARGV[5])

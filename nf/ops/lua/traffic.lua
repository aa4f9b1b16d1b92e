-- Adds field ARGV[1] with value ARGV[2] to stream KEYS[1], which keeps ARGV[3] milliseconds.
local oldest = string.format('%.0f', redis.call('TIME')[1] * 1000 - ARGV[3])
-- A script that begins by deleting may go on in a full store.
redis.call('XTRIM', KEYS[1], 'MINID', oldest)
redis.call('XADD', KEYS[1], '*', ARGV[1], ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[3])

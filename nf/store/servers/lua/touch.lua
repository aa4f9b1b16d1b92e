-- Writes to KEYS[1] and leaves it as it was, even on a full store. WAIT covers what came before
-- its own connection's last write, so this makes it cover all that the node has run.
local ttl = redis.call('PTTL', KEYS[1])
if ttl == -2 then
  redis.call('DEL', KEYS[1])
  redis.call('SET', KEYS[1], '')
  redis.call('DEL', KEYS[1])
elseif ttl == -1 then
  redis.call('EXPIRE', KEYS[1], '1000000000')
  redis.call('PERSIST', KEYS[1])
else
  redis.call('PEXPIREAT', KEYS[1], string.format('%.0f', redis.call('PEXPIRETIME', KEYS[1])))
end

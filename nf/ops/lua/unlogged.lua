-- Returns the next entries of stream KEYS[1], each to one caller. KEYS[2] is the last one given.
local entries = redis.call('XRANGE', KEYS[1], '(' .. (redis.call('GET', KEYS[2]) or '0'), '+', 'COUNT', 100)
if #entries > 0 then
  -- A script that begins by deleting may go on in a full store.
  redis.call('DEL', KEYS[2])
  redis.call('SET', KEYS[2], entries[#entries][1])
end
return entries

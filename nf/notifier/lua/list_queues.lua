-- Returns the names of up to ARGV[2] queues that sort after ARGV[1]. Follows queues.lua.
local names, after = {}, ARGV[1]
while #names < tonumber(ARGV[2]) do
  local member = redis.call('ZRANGEBYLEX', queues, '[' .. after .. '!', '+', 'LIMIT', 0, 1)[1]
  if not member then
    break
  end
  after = string.match(member, '^%S+')
  names[#names + 1] = after
  queue_prune(after)
end
return names

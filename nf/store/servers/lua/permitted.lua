-- Runs nothing. Each of ARGV is a command with its arguments, and gets a verdict in the reply:
-- 'ok', 'forbidden' or 'unknown'. A server that cannot tell gives an empty reply.
local function verdict(line)
  local words = {}
  for word in string.gmatch(line, '%S+') do
    words[#words + 1] = word
  end
  local known, permitted = pcall(function() return redis.acl_check_cmd(unpack(words)) end)
  return not known and 'unknown' or permitted and 'ok' or 'forbidden'
end

local verdicts = {}
if verdict('EVAL return 0') ~= 'unknown' then
  for at, line in ipairs(ARGV) do
    verdicts[at] = verdict(line)
  end
end
return verdicts

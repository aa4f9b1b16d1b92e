-- A page of the applications that changed after revision ARGV[1], oldest change first. Further
-- arguments narrow it to the applications they name.
-- Returns the last revision, the revision up to which removals are forgotten, whether the page is
-- the last, and the id, revision and record of each application.
local MAX_ROWS, MAX_BYTES = 200, 256 * 1024

local found = {}
if #ARGV == 1 then
  local flat = redis.call(
    'ZRANGEBYSCORE', pfd.revisions, '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, MAX_ROWS + 1)
  for i = 1, #flat, 2 do
    found[#found + 1] = {flat[i], tonumber(flat[i + 1])}
  end
else
  local after = tonumber(ARGV[1])
  for i, revision in ipairs(redis.call('ZMSCORE', pfd.revisions, unpack(ARGV, 2))) do
    if revision and tonumber(revision) > after then
      found[#found + 1] = {ARGV[i + 1], tonumber(revision)}
    end
  end
  table.sort(found, function(a, b) return a[2] < b[2] end)
end

local rows, bytes = {}, 0
while #rows < math.min(#found, MAX_ROWS) and bytes < MAX_BYTES do
  local row = found[#rows + 1]
  row[3] = redis.call('HGET', pfd.applications, row[1]) or ''
  bytes = bytes + #row[3]
  rows[#rows + 1] = row
end
return {state('head'), state('horizon'), #rows == #found and 1 or 0, rows}

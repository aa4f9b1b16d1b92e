-- Removes and adds degradations, and records that the bookings must be reviewed.
-- ARGV: the version expected ('*' for any), the new version, the most degradations allowed,
-- the number of ids to remove, whether an operator removes them, those ids,
-- and then pairs of an id and a record to add.
local conditions, degradations = KEYS[1], KEYS[2]
if ARGV[1] ~= '*' and ARGV[1] ~= (redis.call('HGET', conditions, 'version') or '') then
  return 'stale'
end

local first_added = 6 + ARGV[4]
local adding, removing = (#ARGV - first_added + 1) / 2, 0
for i = 6, first_added - 1 do
  removing = removing + redis.call('HEXISTS', degradations, ARGV[i])
end
if adding == 0 and removing == 0 then
  return 'absent'
end
if adding > removing and redis.call('HLEN', degradations) + adding - removing > tonumber(ARGV[3]) then
  return 'full'
end

for i = 6, first_added - 1 do
  redis.call('HDEL', degradations, ARGV[i])
end
for i = first_added, #ARGV, 2 do
  redis.call('HSET', degradations, ARGV[i], ARGV[i + 1])
end
redis.call('HSET', conditions, 'version', ARGV[2], 'review', 1)
if ARGV[5] == '1' then
  redis.call('HSET', conditions, 'deletion', ARGV[2])
end
return 'done'

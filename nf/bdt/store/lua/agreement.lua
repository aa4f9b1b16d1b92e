-- Returns the digest of the plan in force, and the entries of the replicas that were heard from in
-- the last ARGV[1] milliseconds.
local recent = {}
for _, entry in ipairs(redis.call('HVALS', replica_plans)) do
  if now - cjson.decode(entry).seen < tonumber(ARGV[1]) then
    table.insert(recent, entry)
  end
end
return {redis.call('HGET', KEYS[3], 'digest') or '', recent}

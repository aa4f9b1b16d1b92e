-- Gives recheck ARGV[1] in hash KEYS[1] a new version, which begins with the token ARGV[2].
-- A version is TOKEN+ or TOKEN++DIGEST+DIGEST, with the digest of each SUPI that the subscription has
-- gained while the recheck has existed. ARGV[3] is one more such digest, or empty. A bare TOKEN says
-- that those SUPIs are not known: an older release has written the recheck, or they are too many.
local gained = string.match(redis.call('HGET', KEYS[1], ARGV[1]) or '+', '%+.*') or ''
if gained ~= '' and not string.find(gained, ARGV[3], 1, true) then
  gained = #gained < 64 and gained .. '+' .. ARGV[3] or ''
end
-- Deleting first gets this through a full store, where a binding with subscribers must be removable.
redis.call('HDEL', KEYS[1], ARGV[1])
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. gained)

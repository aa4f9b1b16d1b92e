-- Extends leases by ARGV[1] milliseconds; then come pairs of subscription and claim.
-- Returns 1 for each that holds, and 0 if the lease has passed to another or has ended.
local held = {}
for i = 2, #ARGV, 2 do
  local ours = redis.call('HGET', outbox.leases, ARGV[i]) == ARGV[i + 1]
  if ours then
    -- Deleting first lets a full store renew.
    redis.call('ZREM', outbox.due, ARGV[i])
    redis.call('ZADD', outbox.due, digits(outbox_now() + ARGV[1]), ARGV[i])
  end
  held[#held + 1] = ours and 1 or 0
end
return held

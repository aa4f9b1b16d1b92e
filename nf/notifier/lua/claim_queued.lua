-- Leases subscriptions from queue ARGV[4]. Follows queues.lua and claiming.lua.
-- Returns the time, how many are left in the queue, and the claimed.
claim(queue_take(ARGV[4], oldest, false))
claim(queue_take(ARGV[4], newest, true))
return {now, queue_length(ARGV[4]), claimed}

-- Makes up to ARGV[2] subscriptions of queue ARGV[1] due now. Follows queues.lua.
-- Returns how many are left in the queue.
for _, id in ipairs(queue_take(ARGV[1], ARGV[2], false)) do
  redis.call('ZADD', outbox.due, digits(outbox_now()), id)
end
return queue_length(ARGV[1])

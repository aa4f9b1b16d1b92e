-- Removes what has fallen due from queue ARGV[1]. Follows queues.lua.
queue_prune(ARGV[1])

-- Returns the state of subscription ARGV[3] in hash KEYS[2]. Follows RollbackDetector's script.
return {redis.call('HGET', KEYS[2], ARGV[3])}

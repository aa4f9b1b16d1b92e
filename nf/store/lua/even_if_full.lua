-- Runs command ARGV[1] on KEYS[1]. A full store refuses a script only at its first write.
redis.call('PERSIST', KEYS[1])
return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))

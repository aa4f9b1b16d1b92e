outbox_forget(ARGV[1])

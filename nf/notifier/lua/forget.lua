-- Removes subscription ARGV[1] from the outbox, with its health.
outbox_forget(ARGV[1])

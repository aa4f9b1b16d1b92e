-- Lets the reports of transaction ARGV[1] go to its new destination at once.
outbox_restart(ARGV[1])

-- Forgets some removals, under the limit on applications in ARGV[1]. Returns 1 if more are due.
return forget_removals(tonumber(ARGV[1])) and 1 or 0

-- Returns 1 if the commit was made. If not, it abandons the commit, which may still be on its way.
redis.pcall('SET', outcome, 'abandoned', 'NX', 'EX', 600)
return redis.call('GET', outcome) == 'done' and 1 or 0

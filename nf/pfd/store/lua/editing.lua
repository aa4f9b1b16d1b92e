-- What the scripts that change applications share. It follows keys.lua. A large change is prepared
-- in copies of three keys, which `stage` names. A `catalogue` is either `pfd` or `stage`.
local outcome = KEYS[17]
local stage = {state = KEYS[18], applications = KEYS[19], revisions = KEYS[20], removals = KEYS[21]}
-- Removals come first: one forgotten between two copies must not stay in `revisions` alone.
local COPIED = {'removals', 'revisions', 'applications'}

-- The revision of an application that is present, or nil.
local function revision_of(catalogue, id)
  if redis.call('HEXISTS', catalogue.applications, id) == 1 then
    return tonumber(redis.call('ZSCORE', catalogue.revisions, id))
  end
end

-- Stores an application under a new revision. An empty record removes it.
local function write_application(catalogue, id, record, revision)
  redis.call('ZADD', catalogue.revisions, revision, id)
  if record == '' then
    redis.call('HDEL', catalogue.applications, id)
    redis.call('ZADD', catalogue.removals, revision, id)
  else
    redis.call('HSET', catalogue.applications, id, record)
    redis.call('ZREM', catalogue.removals, id)
  end
end

-- A commit has the limit on applications in ARGV[1], and in ARGV[2] whether to record its outcome.
-- ARGV[3] is the number of transactions. For each, a name, the record read and the new one follow.
local function transactions_end()
  return 3 + 3 * ARGV[3]
end

-- Whether the transactions are as they were read, and this commit is neither made nor abandoned.
local function may_commit()
  for i = 4, transactions_end(), 3 do
    if (redis.call('HGET', pfd.transactions, ARGV[i]) or '') ~= ARGV[i + 1] then
      return false
    end
  end
  return redis.call('EXISTS', outcome) == 0
end

local function commit_transactions()
  for i = 4, transactions_end(), 3 do
    if ARGV[i + 2] == '' then
      redis.call('HDEL', pfd.transactions, ARGV[i])
      redis.call('ZREM', pfd.owners, ARGV[i])
    else
      redis.call('HSET', pfd.transactions, ARGV[i], ARGV[i + 2])
      redis.call('ZADD', pfd.owners, 0, ARGV[i])
    end
  end
  if ARGV[2] == '1' then
    redis.call('SET', outcome, 'done', 'EX', 600)
  end
end

-- Forgets some of the removals that every subscriber has heard of, or that are beyond the limit.
-- Returns true if more are due to be forgotten.
local function forget_removals(limit)
  -- The last KEPT removals outlive their delivery, for readers who are between two pages.
  local KEPT, AT_ONCE = 256, 2000
  local slowest = redis.call('ZRANGE', pfd.cursors, 0, 0, 'WITHSCORES')[2] or '+inf'
  local spare = redis.call('ZCARD', pfd.removals) - KEPT
  local heard = redis.call('ZCOUNT', pfd.removals, '-inf', slowest)
  local count = math.max(math.min(heard, spare), spare - limit)
  if count > 0 then
    local forgotten = redis.call('ZPOPMIN', pfd.removals, math.min(count, AT_ONCE))
    for i = 1, #forgotten, 2 do
      redis.call('ZREM', pfd.revisions, forgotten[i])
    end
    local up_to = math.max(state('horizon'), tonumber(forgotten[#forgotten]))
    redis.call('HSET', pfd.state, 'horizon', digits(up_to))
  end
  return count > AT_ONCE
end

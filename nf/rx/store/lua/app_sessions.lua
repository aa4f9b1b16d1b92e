-- Adds, proves, ends or forgets an application session, or ends the expired ones.
-- KEYS[6] holds each session's entry: its owner, a space and its URI. KEYS[7] holds the expiry of
-- each session that has not ended. An ended session is in the outbox until the PCF has deleted it.
-- KEYS[8] holds each session's proof, and KEYS[9] the time at which a new one is compared with its
-- route. ARGV: what to do, the session's name, its entry, its further life in milliseconds, its
-- proof, and the milliseconds until that comparison, if it needs one.
local sessions, expiries, proofs, unchecked = KEYS[6], KEYS[7], KEYS[8], KEYS[9]
local action, name, entry = ARGV[1], ARGV[2], ARGV[3]

local function finish(ended)
  redis.call('ZREM', expiries, ended)
  redis.call('ZREM', unchecked, ended)
  outbox_add(ended)
end

if action == 'expire' then
  local due = redis.call('ZRANGEBYSCORE', expiries, '-inf', digits(outbox_now()), 'LIMIT', 0, 256)
  for _, ended in ipairs(due) do
    finish(ended)
  end
  return #due
end

if action == 'add' then
  -- A PCF that gives a URI out again has forgotten its earlier session, which must not be deleted.
  outbox_forget(name)
  redis.call('HSET', sessions, name, entry)
  redis.call('HSET', proofs, name, ARGV[5])
  redis.call('ZADD', expiries, digits(outbox_now() + ARGV[4]), name)
  if ARGV[6] then
    redis.call('ZADD', unchecked, digits(outbox_now() + ARGV[6]), name)
  end
  return 1
elseif action == 'unchecked' then
  return redis.call('ZRANGEBYSCORE', unchecked, '-inf', digits(outbox_now()), 'LIMIT', 0, 256)
elseif action == 'checked' then
  -- The URI may have gone to a newer session meanwhile, whose own time is still to come.
  local due = tonumber(redis.call('ZSCORE', unchecked, name))
  return due and due <= outbox_now() and redis.call('ZREM', unchecked, name) or 0
elseif action == 'unprove' then
  return redis.call('HEXISTS', sessions, name) == 0 and redis.call('HDEL', proofs, name) or 0
elseif redis.call('HGET', sessions, name) ~= entry then
  return 0
elseif action == 'forget' then
  redis.call('HDEL', sessions, name)
  redis.call('HDEL', proofs, name)
  redis.call('ZREM', expiries, name)
  redis.call('ZREM', unchecked, name)
  outbox_forget(name)
  return 1
elseif not redis.call('ZSCORE', expiries, name) then
  return 0
elseif action == 'end' then
  -- A notifier has been woken for whatever is due already, and will find this with it.
  outbox_woken = redis.call('ZCOUNT', outbox.due, '-inf', digits(outbox_now())) > 0
  finish(name)
  return 1
elseif action == 'prove' then
  redis.call('HDEL', proofs, name)
  return redis.call('HSET', proofs, name, ARGV[5])
end

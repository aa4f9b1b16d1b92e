-- Replaces a policy's record ARGV[2] with ARGV[3] (empty for none), and with it the policy's
-- booking, index entries and duty to warn. ARGV[1] is a _Change (see policies.py).
local policies, ends, requests, ledger, conditions, index = unpack(KEYS, 6)
local change, before, after = cjson.decode(ARGV[1]), ARGV[2], ARGV[3]
local id = change.id

local equivalent = redis.call('HGET', requests, change.fingerprint) or ''
if (redis.call('HGET', policies, id) or '') ~= before
    or (before == '' and equivalent ~= change.supersedes)
    or (change.version and change.version ~= (redis.call('HGET', conditions, 'version') or '')) then
  return 'stale'
end
local owner = change.owner
if owner and before == ''
    and redis.call('ZLEXCOUNT', index, '[' .. owner .. '/', '(' .. owner .. '0') >= change.most then
  return 'many'
end

if change.free then
  ledger_add(ledger, change.free, -1)
end
if change.take then
  ledger_add(ledger, change.take, 1)
end
for area, capacity in pairs(change.capacities) do
  local edges, downlink, uplink = capacity.edges, unpack(capacity.columns)
  for i = 1, #downlink do
    if not ledger_within(ledger, area, edges[i], edges[i + 1], change.take, downlink[i], uplink[i]) then
      return 'full'
    end
  end
end

if change.former and redis.call('HGET', requests, change.former) == id then
  redis.call('HDEL', requests, change.former)
end
if after == '' then
  redis.call('HDEL', policies, id)
  redis.call('ZREM', ends, id)
  if owner then
    redis.call('ZREM', index, owner .. '/' .. id)
  end
  outbox_forget(id)
else
  redis.call('HSET', policies, id, after)
  if before == '' or change.former then
    redis.call('ZADD', ends, change.ends, id)
    redis.call('HSET', requests, change.fingerprint, id)
  end
  if before == '' and owner then
    redis.call('ZADD', index, 0, owner .. '/' .. id)
  end
end
-- Freed capacity calls for a review if an area is overloaded, or a pending review may find one so:
-- a booking there may now have a candidate. The version stays, so no other decision goes stale.
if change.free and (redis.call('HEXISTS', conditions, 'overloaded') == 1
    or redis.call('HEXISTS', conditions, 'review') == 1) then
  redis.call('HINCRBY', conditions, 'freed', 1)
end
ledger_save(ledger)
if change.redirected then
  outbox_restart(id)
end
if change.warn then
  outbox_add(id)
end
return 'done'

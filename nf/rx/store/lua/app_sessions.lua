-- Does action ARGV[1] on the application sessions. Follows outbox.lua and columns.lua.
-- An action that takes rows returns a list with one result for each. Times are in milliseconds.
local sessions = KEYS[6]   -- name -> entry: the session's owner, a space and its URI
local expiries = KEYS[7]   -- name -> expiry. An ended session has none, and is in the outbox
local proofs = KEYS[8]     -- name -> proof
local unchecked = KEYS[9]  -- name -> when a new session is to be compared with its route
local actions = {}

-- Calls a command with a key and a list of arguments, unless the list is empty.
local function for_all(command, key, list)
  return #list > 0 and redis.call(command, key, unpack(list))
end

local function append(list, one, other)
  list[#list + 1] = one
  list[#list + 1] = other
end

local function due_in(key)
  return redis.call('ZRANGEBYSCORE', key, '-inf', digits(outbox_now()), 'LIMIT', 0, 256)
end

-- For each name, whether it still has this entry and has not ended.
local function are_live(names, entries)
  local results, times = for_all('HMGET', sessions, names), for_all('ZMSCORE', expiries, names)
  for row = 1, #names do
    results[row] = results[row] == entries[row] and times[row] ~= false
  end
  return results
end

-- The names whose result is true.
local function chosen(names, results)
  local some = {}
  for row, name in ipairs(names) do
    some[#some + 1] = results[row] and name or nil
  end
  return some
end

local function finish(names)
  for_all('ZREM', expiries, names)
  for_all('ZREM', unchecked, names)
  for _, name in ipairs(names) do
    outbox_add(name)
  end
end

-- Rows: name, entry, proof, life, and the time until the comparison with its route.
function actions.add()
  local names, entries, given, lives, checks = columns(2, 5)
  local new_entries, new_proofs, new_expiries, new_checks, results = {}, {}, {}, {}, {}
  for row, name in ipairs(names) do
    append(new_entries, name, entries[row])
    append(new_proofs, name, given[row])
    append(new_expiries, digits(outbox_now() + lives[row]), name)
    append(new_checks, digits(outbox_now() + checks[row]), name)
    results[row] = 1
  end
  -- A PCF that gives a URI out again has forgotten its earlier session, which must not be deleted.
  outbox_forget(unpack(names))
  for_all('HSET', sessions, new_entries)
  for_all('HSET', proofs, new_proofs)
  for_all('ZADD', expiries, new_expiries)
  for_all('ZADD', unchecked, new_checks)
  return results
end

-- Like add, for one row that was held. It gives way to a later session that has the URI by now.
function actions.add_late(name, _, proof)
  local stored = redis.call('HGET', proofs, name)
  -- A proof's second member is the time at which the session was asked for.
  if not stored or cmsgpack.unpack(stored)[2] <= cmsgpack.unpack(proof)[2] then
    actions.add()
  end
end

-- Rows: name and entry. Gives the proof, or 1 if there is none, or false if the session is not live.
function actions.live()
  local names, entries = columns(2, 2)
  local results, found = are_live(names, entries), for_all('HMGET', proofs, names)
  for row = 1, #names do
    results[row] = results[row] and (found[row] or 1)
  end
  return results
end

-- Rows: name, entry and further life. Gives whether the session is live.
function actions.renew()
  local names, entries, lives = columns(2, 3)
  local results, new_expiries = are_live(names, entries), {}
  for row, name in ipairs(names) do
    if results[row] then
      append(new_expiries, digits(outbox_now() + lives[row]), name)
    end
  end
  -- A script that begins by deleting may go on in a full store.
  for_all('ZREM', expiries, chosen(names, results))
  for_all('ZADD', expiries, new_expiries)
  return results
end

-- Rows: name and entry. Gives whether the session was live.
function actions.finish()
  local names, entries = columns(2, 2)
  local results = are_live(names, entries)
  -- A notifier has been woken for whatever is due already, and will find these with it.
  outbox_woken = redis.call('ZCOUNT', outbox.due, '-inf', digits(outbox_now())) > 0
  finish(chosen(names, results))
  return results
end

-- Rows: name. Gives the entry and the proof of a session that has ended, and otherwise false.
function actions.ended()
  local names = columns(2, 1)
  local results, times = for_all('HMGET', sessions, names), for_all('ZMSCORE', expiries, names)
  local found = for_all('HMGET', proofs, names)
  for row = 1, #names do
    results[row] = results[row] and not times[row] and {results[row], found[row]}
  end
  return results
end

-- Rows: name and entry. Gives whether the name still had that entry.
function actions.forget()
  local names, entries = columns(2, 2)
  local results = for_all('HMGET', sessions, names)
  for row = 1, #names do
    results[row] = results[row] == entries[row]
  end
  local gone = chosen(names, results)
  if #gone > 0 then
    for_all('HDEL', sessions, gone)
    for_all('HDEL', proofs, gone)
    for_all('ZREM', expiries, gone)
    for_all('ZREM', unchecked, gone)
    outbox_forget(unpack(gone))
  end
  return results
end

function actions.expire()
  local due = due_in(expiries)
  finish(due)
  return #due
end

function actions.unchecked()
  return due_in(unchecked)
end

function actions.checked(name)
  -- The URI may have gone to a newer session meanwhile, whose own time is still to come.
  local due = tonumber(redis.call('ZSCORE', unchecked, name))
  return due and due <= outbox_now() and redis.call('ZREM', unchecked, name) or 0
end

function actions.prove(name, entry, proof)
  if are_live({name}, {entry})[1] then
    redis.call('HDEL', proofs, name)
    redis.call('HSET', proofs, name, proof)
  end
end

function actions.unprove(name)
  return redis.call('HEXISTS', sessions, name) == 0 and redis.call('HDEL', proofs, name) or 0
end

return actions[ARGV[1]](unpack(ARGV, 2, 4))

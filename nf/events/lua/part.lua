-- The keys of one part of the history. The hash has each chunk under its name, and beside it how
-- many events its writer has put there (`n:` name) and whether it has been edited (`e:` name).
local index, chunks, gaps = KEYS[1], KEYS[2], KEYS[3]

local function number_in(field)
  return tonumber(redis.call('HGET', chunks, field)) or 0
end

local function add_to(field, number)
  return redis.call('HINCRBY', chunks, field, string.format('%d', number))
end

-- A chunk's bytes, with an allowance for the allocator and for its other entries.
local function size_of(name)
  local length = redis.call('HSTRLEN', chunks, name)
  return length > 0 and length + math.floor(length / 8) + 256 or 0
end

local function put(name, data)
  local before = size_of(name)
  redis.call('HSET', chunks, name, data)
  add_to('bytes', size_of(name) - before)
end

-- Changes entries of stream KEYS[1], and keeps their ids and their order. Each change has four
-- arguments: the id, the entry as it was read, the new entry, and its subjects or nothing.
-- An entry that has changed since it was read stays as it is.
local changes = {}
for at = 1, #ARGV, 4 do
  changes[ARGV[at]] = at
end
-- Redis can only append to a stream, so the whole stream is written anew.
local rows = redis.call('XRANGE', KEYS[1], '-', '+')
-- A script that begins by deleting may go on in a full store.
redis.call('DEL', KEYS[1])
for _, row in ipairs(rows) do
  local at, fields = changes[row[1]], row[2]
  if at and fields[2] == ARGV[at + 1] then
    fields = {'entry', ARGV[at + 2]}
    if ARGV[at + 3] ~= '' then
      fields[3], fields[4] = 'subjects', ARGV[at + 3]
    end
  end
  redis.call('XADD', KEYS[1], row[1], unpack(fields))
end

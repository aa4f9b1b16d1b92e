-- Functions that change and check the ledger's pages (see rules/ledger.py). The pages change only
-- in memory until ledger_save, because a script that gives up cannot roll its writes back.
local DAY = 86400
local pages = {}

local function page_of(key, area, day)
  local name = string.format('%s/%d', area, day)
  if not pages[name] then
    local stored = redis.call('HGET', key, name)
    pages[name] = stored and cmsgpack.unpack(stored) or {at = {day}, downlink = {0}, uplink = {0}}
  end
  return pages[name]
end

-- The index of the step that holds a moment.
local function step_at(steps, moment)
  local low, high = 1, #steps.at
  while low < high do
    local middle = math.ceil((low + high) / 2)
    if steps.at[middle] <= moment then low = middle else high = middle - 1 end
  end
  return low
end

-- The index of the step that starts at a moment, made if need be.
local function cut(page, moment)
  local i = step_at(page, moment)
  if page.at[i] == moment then
    return i
  end
  table.insert(page.at, i + 1, moment)
  table.insert(page.downlink, i + 1, page.downlink[i])
  table.insert(page.uplink, i + 1, page.uplink[i])
  return i + 1
end

-- Removes a step that no longer differs from the one before it.
local function join(page, i)
  if page.downlink[i] and page.downlink[i] == page.downlink[i - 1]
      and page.uplink[i] == page.uplink[i - 1] then
    table.remove(page.at, i)
    table.remove(page.downlink, i)
    table.remove(page.uplink, i)
  end
end

-- Adds a booking (sign 1) or takes it out (sign -1).
local function ledger_add(key, booking, sign)
  local more_down, more_up = sign * booking.downlink, sign * booking.uplink
  for _, area in ipairs(booking.areas) do
    for day = booking.start - booking.start % DAY, booking.stop - 1, DAY do
      local page = page_of(key, area, day)
      local first = cut(page, math.max(booking.start, day))
      local after = booking.stop < day + DAY and cut(page, booking.stop) or #page.at + 1
      local downlink, uplink = page.downlink, page.uplink
      for i = first, after - 1 do
        downlink[i], uplink[i] = downlink[i] + more_down, uplink[i] + more_up
      end
      join(page, after)
      join(page, first)
    end
  end
end

-- Whether an area is within a capacity from start to stop, in the directions that a booking uses.
local function ledger_within(key, area, start, stop, booking, downlink, uplink)
  downlink = booking.downlink > 0 and downlink or math.huge
  uplink = booking.uplink > 0 and uplink or math.huge
  for day = start - start % DAY, stop - 1, DAY do
    local page = page_of(key, area, day)
    for i = step_at(page, start), step_at(page, stop - 1) do
      if page.downlink[i] > downlink or page.uplink[i] > uplink then
        return false
      end
    end
  end
  return true
end

local function ledger_save(key)
  for name, page in pairs(pages) do
    if #page.at == 1 and page.downlink[1] == 0 and page.uplink[1] == 0 then
      redis.call('HDEL', key, name)
    else
      redis.call('HSET', key, name, cmsgpack.pack(page))
    end
  end
end

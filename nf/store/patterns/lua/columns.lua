-- Reads ARGV from index `first` on as rows of `width` arguments. Returns a list for each column.
local function columns(first, width)
  local all = {}
  for column = 1, width do
    local values = {}
    for at = first + column - 1, #ARGV, width do
      values[#values + 1] = ARGV[at]
    end
    all[column] = values
  end
  return unpack(all)
end

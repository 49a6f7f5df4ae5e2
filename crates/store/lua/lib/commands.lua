-- Redis commands over any number of arguments, and the list helpers that go with them.
local M = {}

local call = redis.call
local min = math.min

-- `unpack` fails near 8000 values. The size is even, so that pairs stay together.
local CHUNK = 2000

-- Runs a command over `args`, and joins the replies if they are lists. With no arguments, it does nothing.
function M.bulk(command, key, args)
  local count = #args
  if count == 0 then return args end
  local all
  for first = 1, count, CHUNK do
    local last = min(first + CHUNK - 1, count)
    local part
    if key then
      part = call(command, key, unpack(args, first, last))
    else
      part = call(command, unpack(args, first, last))
    end
    if first == 1 then
      all = part
    elseif type(part) == 'table' then
      for i = 1, #part do all[first + i - 1] = part[i] end
    end
  end
  return all
end

function M.append(list, a, b)
  local n = #list
  list[n + 1] = a
  if b then list[n + 2] = b end
end

-- Of a sorted set; nil if it is empty.
function M.first_score(key)
  return tonumber(call('ZRANGE', key, 0, 0, 'WITHSCORES')[2])
end

-- Converts in place.
function M.to_numbers(texts)
  for i = 1, #texts do texts[i] = tonumber(texts[i]) end
  return texts
end

return M

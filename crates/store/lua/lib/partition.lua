-- What every script starts with: the marker check, the clock, and commands in bulk.
--
-- KEYS[1]  the partition's `meta` hash; every other key is named after it
-- KEYS[2]  a key that never exists. With one key present and one missing, Redis Cluster refuses a
--          script whole while the slot moves, rather than failing it halfway.
-- ARGV[1]  the epoch that the caller found at its start
-- Every reply is {now, faults, the script's own result}.

local call, pack, unpack_bytes = redis.call, struct.pack, struct.unpack
local min, max, floor = math.min, math.max, math.floor
local P = string.sub(KEYS[1], 1, -5)

local meta = call('HMGET', KEYS[1], 'epoch', 'format', 'clock_offset', 'totals')
if meta[1] ~= ARGV[1] or meta[2] ~= '1' then
  return redis.error_reply('NOMARKER ' .. KEYS[1])
end

local clock = call('TIME')
local now = clock[1] * 1000 + floor(clock[2] / 1000) + (meta[3] or 0)

-- Records that could not be read. The caller logs them.
local faults = {}

local function reply(result)
  return { now, faults, result }
end

-- For a script whose caller may wait for replicas. From Redis 7.2, WAIT covers only what its own
-- connection wrote, so a second run that found its work done would pass without them.
local function always_write()
  call('HINCRBY', KEYS[1], 'writes', 1)
end

-- `unpack` fails near 8000 values. The size is even, so that pairs stay together.
local CHUNK = 2000

-- Runs a command over any number of arguments, and joins the replies if they are lists.
local function bulk(command, key, args)
  local all = {}
  for first = 1, #args, CHUNK do
    local last = min(first + CHUNK - 1, #args)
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

local function append(list, a, b)
  local n = #list
  list[n + 1] = a
  if b then list[n + 2] = b end
end

local function numbers_of(texts)
  for i = 1, #texts do texts[i] = tonumber(texts[i]) end
  return texts
end

-- Finds a subscription's deliveries by status, at a cost that does not grow with the log.
-- `step` is 1 for ascending numbers and -1 for descending.
--@include log

local ANY = -1
local MOST_LOOKS = 3000

local function index_page(s, status, low, high, step, limit)
  local key = own(s, INDEX[status])
  if step == 1 then return numbers_of(call('ZRANGE', key, low, high, 'BYSCORE', 'LIMIT', 0, limit)) end
  return numbers_of(call('ZRANGE', key, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, limit))
end

-- The far end of the unbroken run of numbers that are like `n`, whose record is `r`.
local function end_of_run(s, n, r, step)
  if not r then
    local run = call('ZRANGE', own(s, 'gone'), n, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
    return run[1] and tonumber(run[1]) <= n and tonumber(run[step == 1 and 2 or 1]) or n
  end
  local key = INDEX[r.status] and own(s, INDEX[r.status])
  local rank = key and call('ZCOUNT', key, n, n) == 1 and call('ZCOUNT', key, '-inf', n - 1)
  if not rank then return n end
  local low, high = 0, step == 1 and call('ZCARD', key) - rank - 1 or rank
  while low < high do
    local reach = math.ceil((low + high) / 2)
    local there = call('ZRANGE', key, rank + step * reach, rank + step * reach)[1]
    if tonumber(there) == n + step * reach then low = reach else high = reach - 1 end
  end
  return n + step * low
end

-- Walks the log within low..high. Returns the last number looked at if it gave up before the end.
local function walk(s, status, low, high, step, limit, found)
  local n, looks = step == 1 and low or high, 0
  while n >= low and n <= high and #found < limit do
    if looks >= MOST_LOOKS then return n - step end
    local last = max(low, min(high, n + step * (max(16, limit - #found) - 1)))
    local stretch = load_range(s, n, last, step)
    local wanted
    for _, r in ipairs(stretch) do
      wanted = r and (status == ANY or r.status == status)
      if wanted and #found < limit then found[#found + 1] = r end
    end
    looks = looks + #stretch + 30
    n = (wanted and last or end_of_run(s, last, stretch[#stretch], step)) + step
  end
end

local function add_records(s, numbers, limit, found)
  for _, r in ipairs(load_records(s, { unpack(numbers, 1, min(#numbers, limit - #found)) })) do
    if r then found[#found + 1] = r end
  end
end

-- Pending ones that are not fresh: waiting, or leased.
local function add_tried(s, low, high, step, limit, found)
  local numbers = index_page(s, PENDING, low, high, step, limit)
  local prefix = pack('>I4', s.sid)
  for _, lease in ipairs(s.leased > 0 and call('ZRANGE', P .. 'leases', 0, -1) or {}) do
    if string.sub(lease, 1, 4) == prefix then
      for _, n in ipairs((batch_members(s, (unpack_bytes('>I6', lease, 5))))) do
        if n >= low and n <= high then append(numbers, n) end
      end
    end
  end
  table.sort(numbers, function(a, b) return a * step < b * step end)
  add_records(s, numbers, limit, found)
end

-- Returns up to `limit` records within low..high, and where it gave up if it did.
local function find(s, status, low, high, step, limit)
  local found, gave_up = {}, nil
  low, high = max(low, s.bottom + 1), min(high, s.last)
  if status == FAILED or status == SKIPPED then
    add_records(s, index_page(s, status, low, high, step, limit), limit, found)
  elseif status == PENDING then
    if step == 1 then add_tried(s, low, high, step, limit, found) end
    gave_up = walk(s, status, max(low, s.cursor + 1), high, step, limit, found)
    if step == -1 and not gave_up then add_tried(s, low, high, step, limit, found) end
  else
    gave_up = walk(s, status, low, status == ANY and high or min(high, s.cursor), step, limit, found)
  end
  return found, gave_up
end

-- Finds a subscription's deliveries by status, at a cost that does not grow with the log.
--
-- A `query` has `status` (false for any), `low` and `high` (both included), `step` (1 for ascending numbers and -1
-- for descending) and `limit`.
local commands = require('lib.commands')
local keys = require('lib.keys')
local records = require('lib.records')
local DeliveryStatus = require('codes.delivery_status')
local Lease = require('layout.lease')

local call, to_numbers, min, max = redis.call, commands.to_numbers, math.min, math.max

-- The work of one search, counted in records read. A jump over a run costs about as much as JUMP_COST of them.
local MOST_LOOKS, JUMP_COST, SHORTEST_STRETCH = 3000, 30, 16

local function index_page(tx, s, status, query, low, high)
  local key, limit = keys.of_subscription(tx, s, records.INDEX[status]), query.limit
  if query.step == 1 then return to_numbers(call('ZRANGE', key, low, high, 'BYSCORE', 'LIMIT', 0, limit)) end
  return to_numbers(call('ZRANGE', key, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, limit))
end

-- The far end of the unbroken run of numbers that are like `n`, whose record is `r`.
local function end_of_run(tx, s, n, r, step)
  if not r then
    local gone = keys.of_subscription(tx, s, 'gone')
    local first, last = unpack(to_numbers(call('ZRANGE', gone, n, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')))
    return first and first <= n and (step == 1 and last or first) or n
  end
  local key = records.INDEX[r.status] and keys.of_subscription(tx, s, records.INDEX[r.status])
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
local function walk(tx, s, query, low, high, found)
  local status, step, limit = query.status, query.step, query.limit
  local n, looks = step == 1 and low or high, 0
  while n >= low and n <= high and #found < limit do
    if looks >= MOST_LOOKS then return n - step end
    local last = max(low, min(high, n + step * (max(SHORTEST_STRETCH, limit - #found) - 1)))
    local stretch = records.range(tx, s, n, last, step)
    local wanted
    for _, r in ipairs(stretch) do
      wanted = r and (not status or r.status == status)
      if wanted and #found < limit then found[#found + 1] = r end
    end
    looks = looks + #stretch + JUMP_COST
    n = (wanted and last or end_of_run(tx, s, last, stretch[#stretch], step)) + step
  end
end

local function add_records(tx, s, numbers, limit, found)
  for _, r in ipairs(records.by_numbers(tx, s, { unpack(numbers, 1, min(#numbers, limit - #found)) })) do
    if r then found[#found + 1] = r end
  end
end

-- Pending ones that are not fresh: waiting, or leased.
local function add_tried(tx, s, query, low, high, found)
  local numbers, step = index_page(tx, s, DeliveryStatus.PENDING, query, low, high), query.step
  for _, lease in ipairs(s.leased > 0 and call('ZRANGE', tx.keys.leases, 0, -1) or {}) do
    local sid, first = Lease.unpack(lease)
    if sid == s.sid then
      for _, n in ipairs((records.batch(tx, s, first))) do
        if n >= low and n <= high then commands.append(numbers, n) end
      end
    end
  end
  table.sort(numbers, function(a, b) return a * step < b * step end)
  add_records(tx, s, numbers, query.limit, found)
end

-- Returns the records found, and where it gave up if it did.
return function(tx, s, query)
  local status, found, gave_up = query.status, {}, nil
  local low, high = max(query.low, s.bottom + 1), min(query.high, s.last)
  if status == DeliveryStatus.FAILED or status == DeliveryStatus.SKIPPED then
    add_records(tx, s, index_page(tx, s, status, query, low, high), query.limit, found)
  elseif status == DeliveryStatus.PENDING then
    if query.step == 1 then add_tried(tx, s, query, low, high, found) end
    gave_up = walk(tx, s, query, max(low, s.cursor + 1), high, found)
    if query.step == -1 and not gave_up then add_tried(tx, s, query, low, high, found) end
  else
    gave_up = walk(tx, s, query, low, status and min(high, s.cursor) or high, found)
  end
  return found, gave_up
end

-- Finds a subscription's deliveries by status, at a cost that does not grow with the log.
--
-- A `query` has `status` (false for any), `low` and `high` (both included), `step` (1 for ascending numbers and -1
-- for descending) and `limit`. With `without_leased`, a search for pending ones leaves out those in flight.
local commands = require('lib.commands')
local gaps = require('lib.gaps')
local keys = require('lib.keys')
local queue = require('lib.queue')
local records = require('lib.records')
local DeliveryStatus = require('codes.delivery_status')

local call = redis.call
local to_numbers = commands.to_numbers
local min = math.min
local max = math.max

-- The work of one search, counted in records read. A jump over a run costs about as much as JUMP_COST of them.
local MOST_LOOKS = 3000
local JUMP_COST = 30
local SHORTEST_STRETCH = 16

local function index_page(tx, s, status, query, low, high)
  local key = keys.of_subscription(tx, s, records.INDEX[status])
  local limit = query.limit
  if query.step == 1 then return to_numbers(call('ZRANGE', key, low, high, 'BYSCORE', 'LIMIT', 0, limit)) end
  return to_numbers(call('ZRANGE', key, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, limit))
end

-- The far end of the unbroken run of numbers that are like `n`, whose record is `r`.
local function end_of_run(tx, s, n, r, step)
  if not r then
    local first, last = gaps.run_at(tx, s, n)
    return step == 1 and last or first or n
  end
  local key = records.INDEX[r.status] and keys.of_subscription(tx, s, records.INDEX[r.status])
  local rank = key and call('ZCOUNT', key, n, n) == 1 and call('ZCOUNT', key, '-inf', n - 1)
  if not rank then return n end
  local low = 0
  local high = step == 1 and call('ZCARD', key) - rank - 1 or rank
  while low < high do
    local reach = math.ceil((low + high) / 2)
    local there = call('ZRANGE', key, rank + step * reach, rank + step * reach)[1]
    if tonumber(there) == n + step * reach then low = reach else high = reach - 1 end
  end
  return n + step * low
end

-- Walks the log within low..high. Returns the last number looked at if it gave up before the end.
local function walk(tx, s, query, low, high, found)
  local status = query.status
  local step = query.step
  local limit = query.limit
  local n = step == 1 and low or high
  local looks = 0
  while n >= low and n <= high and #found < limit do
    if looks > 0 and (looks >= MOST_LOOKS or records.has_read_enough(tx)) then return n - step end
    local last = max(low, min(high, n + step * (max(SHORTEST_STRETCH, min(records.STRETCH, limit - #found)) - 1)))
    local stretch = records.range(tx, s, n, last, step)
    local wanted
    for _, r in ipairs(stretch) do
      wanted = r and (not status or r.status == status)
      if wanted and #found < limit then found[#found + 1] = r end
    end
    looks = looks + #stretch + (wanted and 0 or JUMP_COST)
    n = (wanted and last or end_of_run(tx, s, last, stretch[#stretch], step)) + step
  end
end

-- Returns the last number that it read if it gave up before the end.
local function add_records(tx, s, numbers, limit, found)
  local count = min(#numbers, limit - #found)
  for first = 1, count, records.STRETCH do
    if first > 1 and records.has_read_enough(tx) then return numbers[first - 1] end
    local stretch = { unpack(numbers, first, min(count, first + records.STRETCH - 1)) }
    for _, r in ipairs(records.by_numbers(tx, s, stretch)) do
      if r then found[#found + 1] = r end
    end
  end
end

-- The numbers in flight. Batches are opened in the query's order, and only while they can still reach its page.
local function add_leased(tx, s, query, low, high, numbers)
  local leaders = queue.leaders_in_flight(tx, s, high)
  local step = query.step
  local added = 0
  table.sort(leaders, function(a, b) return a * step < b * step end)
  for _, leader in ipairs(leaders) do
    if added >= MOST_LOOKS then break end
    local members = records.batch(tx, s, leader, low)
    for _, n in ipairs(members) do
      if n >= low and n <= high then
        numbers[#numbers + 1] = n
        added = added + 1
      end
    end
  end
end

-- Pending ones that are not fresh: waiting, or leased.
local function add_tried(tx, s, query, low, high, found)
  local numbers = index_page(tx, s, DeliveryStatus.PENDING, query, low, high)
  local step = query.step
  if not query.without_leased then add_leased(tx, s, query, low, high, numbers) end
  table.sort(numbers, function(a, b) return a * step < b * step end)
  return add_records(tx, s, numbers, query.limit, found)
end

-- Returns the records found, and where it gave up if it did.
return function(tx, s, query)
  local status = query.status
  local found = {}
  local low = max(query.low, s.bottom + 1)
  local high = min(query.high, s.last)
  if status == DeliveryStatus.FAILED or status == DeliveryStatus.SKIPPED then
    return found, add_records(tx, s, index_page(tx, s, status, query, low, high), query.limit, found)
  elseif status ~= DeliveryStatus.PENDING then
    return found, walk(tx, s, query, low, status and min(high, s.cursor) or high, found)
  end
  local first_fresh = max(low, s.cursor + 1)
  if query.step == 1 then
    return found, add_tried(tx, s, query, low, high, found) or walk(tx, s, query, first_fresh, high, found)
  end
  return found, walk(tx, s, query, first_fresh, high, found) or add_tried(tx, s, query, low, high, found)
end

-- Counts the deliveries in Redis by their state, over one stretch of numbers. It reads none of them: the delivered have
-- no index, but are what is left once the others are taken away.
local commands = require('lib.commands')
local gaps = require('lib.gaps')
local keys = require('lib.keys')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local DeliveryStatus = require('codes.delivery_status')

local min = math.min
local max = math.max

-- How many of the numbers from `low` to `high` lie in none of the `runs`.
local function outside(runs, low, high)
  local count = max(0, high - low + 1)
  for i = 1, #runs, 2 do count = count - max(0, min(high, runs[i + 1]) - max(low, runs[i]) + 1) end
  return count
end

local function find_holes(tx, s, low, high)
  local holes = {}
  local first, last = gaps.next_hole(tx, s, low)
  while first and first <= high do
    commands.append(holes, first, last)
    first, last = gaps.next_hole(tx, s, last + 1)
  end
  return holes
end

local function count_leased(tx, s, low, high)
  local count = 0
  for _, leader in ipairs(queue.leaders_in_flight(tx, s, high)) do
    for _, n in ipairs((records.batch(tx, s, leader, low))) do
      if n >= low and n <= high then count = count + 1 end
    end
  end
  return count
end

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return {} end
  local low = max(1, args.low)
  local last = min(args.high, s.last)
  local is_doomed = low <= s.skip_to
  local query = { low = low, high = is_doomed and min(last, s.skip_to) or last, step = 1 }
  query.high = select(2, gaps.runs(tx, s, query)) or query.high
  local high = query.high
  local runs = gaps.runs(tx, s, query)
  local holes = find_holes(tx, s, low, high)
  local function in_index(status, from)
    return redis.call('ZCOUNT', keys.of_subscription(tx, s, records.INDEX[status]), from, high)
  end
  local unparked = subscriptions.last_unparked(s)
  local first_fresh = max(low, s.cursor + 1)
  local tally = {
    fresh = max(0, outside(runs, first_fresh, min(high, unparked)) - in_index(DeliveryStatus.SKIPPED, first_fresh)),
    parked = outside(holes, max(low, unparked + 1, s.parked_out + 1), high),
    waiting = in_index(DeliveryStatus.PENDING, low),
    in_flight = count_leased(tx, s, low, high),
    failed = in_index(DeliveryStatus.FAILED, low),
    skipped = in_index(DeliveryStatus.SKIPPED, low),
    erased = {},
    is_doomed = is_doomed,
    stopped_at = high < last and high,
    gaps = tx.archive and runs,
    holes = holes,
    expired = s.expired,
  }
  local others = tally.fresh + tally.waiting + tally.in_flight + tally.failed + tally.skipped
  tally.delivered = max(0, outside(runs, low, min(high, unparked)) - others)
  for status = DeliveryStatus.PENDING, DeliveryStatus.SKIPPED do
    local from = status == DeliveryStatus.PENDING and max(low, unparked + 1) or low
    tally.erased[status + 1] = records.count_erased(tx, s, status, from, high)
  end
  return tally
end

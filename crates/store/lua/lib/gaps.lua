-- The numbers that have left a subscription's log: all up to `bottom`, the runs in `gone:<sid>`, and those that are
-- parked in the archive. A run in `gone:<sid>` is its first number, scored by its last.
local commands = require('lib.commands')
local keys = require('lib.keys')
local subscriptions = require('lib.subscriptions')
local DeliveryStatus = require('codes.delivery_status')

local M = {}

local call = redis.call
local append = commands.append
local min = math.min
local max = math.max

local MOST_RUNS = 500

function M.add_run(tx, s, first, last)
  local gone = keys.of_subscription(tx, s, 'gone')
  if s.trimmed > s.bottom then
    local above = call('ZSCORE', gone, last + 1)
    if above then
      call('ZREM', gone, last + 1)
      last = tonumber(above)
    end
    first = tonumber(call('ZRANGE', gone, first - 1, first - 1, 'BYSCORE')[1]) or first
  end
  if first == s.bottom + 1 then s.bottom = last else call('ZADD', gone, last, first) end
  s.trimmed = max(s.trimmed, last)
end

function M.add(tx, s, numbers)
  table.sort(numbers)
  local first = numbers[1]
  for i, n in ipairs(numbers) do
    if numbers[i + 1] ~= n + 1 then
      M.add_run(tx, s, first, n)
      first = numbers[i + 1]
    end
  end
  if not tx.archive then s.expired = max(s.expired, numbers[#numbers]) end
end

-- The first and last number of the run that holds `n`, if one does.
function M.run_at(tx, s, n)
  if n <= s.bottom then return 1, s.bottom end
  if n > subscriptions.last_unparked(s) then
    if n <= s.parked_out then return subscriptions.last_unparked(s) + 1, s.parked_out end
    return nil
  end
  local run = call('ZRANGE', keys.of_subscription(tx, s, 'gone'), n, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
  if run[1] and tonumber(run[1]) <= n then return tonumber(run[1]), tonumber(run[2]) end
end

-- The first and last number, and the reason, of the first declared hole that ends at `n` or later.
function M.next_hole(tx, s, n)
  if not s.has_holes then return nil end
  local hole = call('ZRANGE', keys.of_subscription(tx, s, 'holes'), n, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')
  if not hole[1] then return nil end
  local first, reason = string.match(hole[1], '^(%d+) (.*)$')
  return tonumber(first), tonumber(hole[2]), reason
end

-- For a delivery that has come back from the archive.
function M.remove(tx, s, n)
  local gone, first, last = keys.of_subscription(tx, s, 'gone'), M.run_at(tx, s, n)
  if not first then return end
  if n <= s.bottom then
    s.bottom = n - 1
  elseif first < n then
    call('ZADD', gone, n - 1, first)
  else
    call('ZREM', gone, first)
  end
  if last > n then call('ZADD', gone, last, n + 1) end
end

-- Returns how far it looked, if not to the end.
local function add_gone(tx, s, query, add)
  local gone = keys.of_subscription(tx, s, 'gone')
  local low = query.low
  local high = query.high
  local runs
  if query.step == 1 then
    runs = call('ZRANGE', gone, low, high, 'BYSCORE', 'LIMIT', 0, MOST_RUNS, 'WITHSCORES')
  else
    runs = call('ZRANGE', gone, high, low, 'BYSCORE', 'REV', 'LIMIT', 0, MOST_RUNS, 'WITHSCORES')
  end
  commands.to_numbers(runs)
  for i = 1, #runs, 2 do add(runs[i], runs[i + 1]) end
  local top = min(high, subscriptions.last_unparked(s))
  local first, last = M.run_at(tx, s, top)
  if first and first > s.bottom and last > high then add(first, last) end
  if #runs == 2 * MOST_RUNS then return runs[query.step == 1 and #runs or #runs - 1] end
end

-- The runs that may hold something for a search, as first and last numbers; and how far it looked, if not to the end.
function M.runs(tx, s, query)
  local found = {}
  local status = query.status
  local reached = nil
  local function add(first, last)
    first = max(first, query.low)
    last = min(last, query.high)
    if first <= last then append(found, first, last) end
  end
  if status ~= DeliveryStatus.PENDING then
    add(1, s.bottom)
    if s.trimmed > s.bottom then reached = add_gone(tx, s, query, add) end
  end
  -- One that is erased counts as skipped.
  local may_be_parked = not status or status == DeliveryStatus.PENDING
    or (status == DeliveryStatus.SKIPPED and s.erased_away > 0)
  if not query.without_parked and may_be_parked then
    add(subscriptions.last_unparked(s) + 1, s.parked_out)
  end
  if not query.without_parked and status == DeliveryStatus.PENDING and s.restore_next > 0 then
    add(s.restore_next, s.restore_last)
  end
  return found, reached
end

-- The same, if there is an archive to have them.
function M.for_archive(tx, s, query)
  if not tx.archive then return {} end
  return M.runs(tx, s, query)
end

return M

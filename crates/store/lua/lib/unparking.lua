-- Makes the next stretch of a subscription's parked deliveries fresh, if it has room for them.
local archive = require('lib.archive')
local backlog = require('lib.backlog')
local history = require('lib.history')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')

local min = math.min

local STEP = 400
-- Skipped deliveries come back only to be archived again, so they wait while the journal has this many entries.
local LONGEST_JOURNAL = 64

local function has_room(tx, limits, s, first)
  if first <= s.skip_to then return tx.totals.journaled - tx.totals.archived < LONGEST_JOURNAL end
  return not backlog.verdict(tx, limits, s)
end

local function unpark(tx, s, r)
  local is_new = r.archived_event
  if is_new then archive.restore(tx, s, r) end
  if r.n <= s.skip_to or r.erased then
    r.status = DeliveryStatus.SKIPPED
    r.time = tx.now
    records.save(tx, r)
    history.add(tx, s, r.n, r.key, r.status, r.size)
  else
    if is_new then records.save(tx, r) end
    usage.count_pending(tx, s, 1, r.size)
    queue.add_fresh(tx, s, r.size)
  end
end

-- Returns whether it moved, and what it needs from the archive if anything. `args` are those of `work`.
return function(tx, s, limits, args)
  local first = subscriptions.last_unparked(s) + 1
  if not subscriptions.wants_parked(s) or not has_room(tx, limits, s, first) then return false end
  local _, found = archive.answer(tx, s, args, first)
  if first > s.parked_out then
    found = records.range(tx, s, first, min(s.last, first + STEP - 1))
  elseif not found then
    local request = { parked = true, low = first, high = min(s.parked_out, first + STEP - 1), count = STEP }
    return false, archive.request(tx, s, limits, request)
  end
  local count = 0
  local bytes = archive.bytes_at_once(limits)
  for _, r in ipairs(found) do
    count = count + 1
    if r then
      bytes = bytes - r.size
      unpark(tx, s, r)
    end
    if bytes <= 0 then break end
  end
  s.parked = s.parked - count
  return count > 0
end

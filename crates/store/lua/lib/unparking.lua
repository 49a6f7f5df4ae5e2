-- Makes the next stretch of a subscription's parked deliveries fresh, if it has room for them.
local archive = require('lib.archive')
local backlog = require('lib.backlog')
local gaps = require('lib.gaps')
local history = require('lib.history')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')
local Purpose = require('codes.purpose')

local min = math.min

local STEP = 400
local function has_room(tx, limits, s, first)
  if first <= s.skip_to then return archive.keeps_up(tx) end
  return not backlog.verdict(tx, limits, s)
end

local function unpark(tx, s, r)
  local is_new = r.archived_event
  if is_new then archive.restore(tx, s, r) end
  if r.erased then archive.note_erased_back(s) end
  if r.n <= s.skip_to or r.erased then
    r.status = DeliveryStatus.SKIPPED
    r.time = tx.now
    records.save(tx, r)
    history.add(tx, s, r.n, r.key, r.status, r.size, 0)
  else
    if is_new then records.save(tx, r) end
    usage.count_pending(tx, s, 1, r.size)
    queue.add_fresh(s, 1, r.size, r.accepted)
  end
end

-- Returns whether it moved, and what it needs from the archive if anything. `args` are those of `work`.
return function(tx, s, limits, args)
  local first = subscriptions.last_unparked(s) + 1
  if not subscriptions.wants_parked(s) or not has_room(tx, limits, s, first) then return false end
  local hole_first, hole_last = gaps.next_hole(tx, s, first)
  if hole_first and hole_first <= first then
    gaps.add_run(tx, s, first, hole_last)
    s.parked = s.parked - (hole_last - first + 1)
    s.parked_holes = s.parked_holes - (hole_last - first + 1)
    return true
  end
  local last = min(first + STEP - 1, hole_first and hole_first - 1 or s.last)
  local _, found = archive.answer(s, args, first)
  if first > s.parked_out then
    found = records.range(tx, s, first, last)
  elseif not found then
    local request = { purpose = Purpose.UNPARK, low = first, high = min(s.parked_out, last), count = STEP }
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

-- Brings back the next stretch of what a subscription had pending when Redis was lost, if it has room for that. Each
-- starts its schedule again.
local archive = require('lib.archive')
local backlog = require('lib.backlog')
local gaps = require('lib.gaps')
local history = require('lib.history')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Cause = require('codes.cause')
local DeliveryStatus = require('codes.delivery_status')
local Purpose = require('codes.purpose')

local STEP = 250

local function restore(tx, s, r)
  -- A schedule that has begun with no attempt makes the next one a manual one.
  if r.cause == Cause.REPLAY then r.started = tx.now end
  archive.restore(tx, s, r)
  gaps.remove(tx, s, r.n)
  s.restore_left = math.max(0, s.restore_left - 1)
  if r.erased then archive.note_erased_back(s) end
  if r.n <= s.skip_to or r.erased then
    r.status = DeliveryStatus.SKIPPED
    r.time = tx.now
    records.save(tx, r)
    history.add(tx, s, r.n, r.key, r.status, r.size + #r.attempts, 0)
  else
    -- It takes the room that replays have, so that it never displaces new events.
    if r.cause == Cause.NEW then r.cause = Cause.REBUILD end
    usage.count_pending(tx, s, 1, r.size + #r.attempts, true)
    queue.wait_until(tx, s, { r }, tx.now)
  end
end

local function has_room(tx, limits, s)
  if s.restore_next <= s.skip_to then return archive.keeps_up(tx) end
  return backlog.has_replay_room(tx, limits, s, 1)
end

-- Returns whether it moved, and what it needs from the archive if anything. `args` are those of `work`.
return function(tx, s, limits, args)
  if not subscriptions.wants_restored(s) or not has_room(tx, limits, s) then return false end
  local answered, found = archive.answer(s, args, s.restore_next)
  -- One that a replay has taken meanwhile may have come and gone.
  if not answered or (s.replays > 0 and answered.archived < tx.totals.trimmed_serial) then
    local request = { purpose = Purpose.RESTORE, low = s.restore_next, high = s.restore_last, count = STEP }
    return false, archive.request(tx, s, limits, request)
  end
  local numbers = {}
  for i, r in ipairs(found) do numbers[i] = r.n end
  for i, in_log in ipairs(records.by_numbers(tx, s, numbers)) do
    if not in_log then restore(tx, s, found[i]) end
  end
  s.restore_next = answered.high + 1
  if s.restore_next > s.restore_last then
    s.restore_next = 0
    s.restore_left = 0
  end
  return true
end

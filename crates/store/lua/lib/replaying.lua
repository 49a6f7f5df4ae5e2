-- Takes one step of a replay: makes a bounded stretch of deliveries pending again, each with a fresh schedule.
local archive = require('lib.archive')
local backlog = require('lib.backlog')
local events = require('lib.events')
local gaps = require('lib.gaps')
local journal = require('lib.journal')
local keys = require('lib.keys')
local queue = require('lib.queue')
local records = require('lib.records')
local replays = require('lib.replays')
local search = require('lib.search')
local statuses = require('lib.statuses')
local usage = require('lib.usage')
local Cause = require('codes.cause')
local DeliveryStatus = require('codes.delivery_status')
local Filter = require('codes.status_filter')
local Purpose = require('codes.purpose')
local Status = require('codes.subscription_status')

local call = redis.call

local STEP = 250
-- A replay that has just been asked for has this many times the usual room.
local HEAD_START = 2

-- Returns how many deliveries it touched.
local function retry_now(tx, s, r)
  local members = queue.take_waiting(tx, s, queue.request_of(tx, s, r))
  for _, member in ipairs(members) do
    member.tries = 0
    member.started = tx.now
  end
  if #members > 0 then queue.wait_until(tx, s, members, tx.now) end
  return #members
end

local function send_again(tx, s, r)
  if r.archived_event then
    archive.restore(tx, s, r)
    gaps.remove(tx, s, r.n)
  end
  if records.INDEX[r.status] then call('ZREM', keys.of_subscription(tx, s, records.INDEX[r.status]), r.n) end
  if r.status == DeliveryStatus.FAILED then s.failed = math.max(0, s.failed - 1) end
  if r.status == DeliveryStatus.DELIVERED then s.undone = s.undone + 1 end
  s.has_counted = true
  r.status = DeliveryStatus.PENDING
  r.cause = Cause.REPLAY
  r.tries = 0
  r.started = tx.now
  r.time = 0
  usage.count_pending(tx, s, 1, r.size + #r.attempts, true)
  journal.note(tx, r.key, r.size + #r.attempts)
  if r.n > s.cursor then
    records.save(tx, r)
    queue.add_fresh(s, 1, r.size, r.accepted)
  else
    queue.wait_until(tx, s, { r }, tx.now)
  end
end

-- The records in the log that a replay takes, from its cursor; and the last number that they are complete up to.
local function find(tx, s, job, high)
  local all = {}
  for _, status in ipairs(statuses.listed(job)) do
    -- Those beyond the cursor are fresh, and on their way already.
    local its_high = status == DeliveryStatus.PENDING and math.min(high, s.cursor) or high
    local query = { status = status, low = job.next, high = its_high, step = 1, limit = STEP, without_leased = true }
    local found, gave_up = search(tx, s, query)
    high = gave_up or (#found == STEP and found[STEP].n) or high
    for _, r in ipairs(found) do all[#all + 1] = r end
  end
  return all, high
end

-- Adds the archive's records that the log does not have.
local function add_archived(tx, s, found, archived)
  local numbers = {}
  for i, r in ipairs(archived) do numbers[i] = r.n end
  for i, held in ipairs(records.by_numbers(tx, s, numbers)) do
    if not held then found[#found + 1] = archived[i] end
  end
end

-- It was pending when the replay was asked for, and has arrived since.
local function has_just_gone(job, r)
  return r.status == DeliveryStatus.DELIVERED and job.asked_at > 0 and r.time > job.asked_at
end

-- Returns a function that tells whether there is room for one more. An ordered subscription sends nothing until the
-- replay that comes next has moved, so that one gets a little room even if later deliveries hold it all.
local function room_for(tx, s, job, limits, stretch)
  local is_awaited = s.status == Status.ACTIVE and s.replay_bytes > 0 and replays.comes_next(tx, s, job)
  local allowed = is_awaited and s.replay_bytes + archive.bytes_at_once(limits) or 0
  return function() return s.replay_bytes < allowed or backlog.has_replay_room(tx, limits, s, stretch) end
end

-- Returns the last number that it dealt with, and how many it made pending.
local function step(tx, s, job, found, reach, has_room)
  table.sort(found, function(a, b) return a.n < b.n end)
  local count = 0
  local work = 0
  for _, r in ipairs(found) do
    if r.n > reach then break end
    local is_wanted = not has_just_gone(job, r) and replays.would_send(tx, s, r)
      and (job.kind == '' or events.kind_of(tx, r) == job.kind)
    if is_wanted and r.status ~= DeliveryStatus.PENDING then
      if not has_room() then return r.n - 1, count end
      send_again(tx, s, r)
      count = count + 1
    elseif is_wanted then
      if work >= STEP then return r.n - 1, count end
      -- The first member of a batch has brought the others with it.
      if r.tries > 0 or r.time > tx.now then work = work + retry_now(tx, s, r) end
      count = count + 1
    end
  end
  return reach, count
end

-- Returns whether it moved, and what it needs from the archive if anything. `args` are those of `work`.
return function(tx, s, limits, args)
  local job, token = replays.find(tx, s, args.replay)
  if not job then return false end
  local has_room = room_for(tx, s, job, limits, args.replay ~= '' and HEAD_START or 1)
  local high = replays.reach(s, job)
  if high < job.next and high < job.high then return false end
  local answered, archived = archive.answer(s, args, job.next)
  local is_its_own = answered and answered.filter == job.filter and answered.status == job.status
  -- What left Redis after the archive was read is in neither.
  if not is_its_own or answered.archived < tx.totals.trimmed_serial then archived = nil end
  local query = {
    status = job.filter == Filter.ONE and job.status, low = job.next, high = high, step = 1, without_parked = true,
  }
  if archived then
    high = math.min(high, answered.high)
  elseif #gaps.for_archive(tx, s, query) > 0 then
    if not has_room() then return false end
    local request = {
      purpose = Purpose.REPLAY, filter = job.filter, status = job.status, count = STEP,
      low = job.next, high = math.min(high, s.trimmed),
    }
    return false, archive.request(tx, s, limits, request)
  end
  local found, reach = find(tx, s, job, high)
  if archived then add_archived(tx, s, found, archived) end
  local through, count = step(tx, s, job, found, reach, has_room)
  local moved = through >= job.next
  return replays.advance(tx, s, job, token, through, count) or moved
end

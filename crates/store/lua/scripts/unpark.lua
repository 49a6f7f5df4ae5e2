-- Makes the next stretch of a subscription's parked deliveries fresh, if it has room for them.
local archive = require('lib.archive')
local backlog = require('lib.backlog')
local commit = require('lib.commit')
local history = require('lib.history')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')
local Limits = require('layout.limits')

local call, min = redis.call, math.min

local STEP = 400
-- Skipped deliveries come back only to be archived again, so they wait while the journal has this many entries.
local LONGEST_JOURNAL = 64

local function has_room(tx, limits, s, first)
  if first <= s.skip_to then return tx.totals.journaled - tx.totals.archived < LONGEST_JOURNAL end
  return s.pending == 0 or (s.fresh < policy.FRESH_AHEAD and not backlog.verdict(tx, limits, s))
end

local function unpark(tx, s, r)
  local is_new = r.archived_event
  if is_new then archive.restore(tx, s, r) end
  if r.n <= s.skip_to or r.erased then
    r.status, r.time = DeliveryStatus.SKIPPED, tx.now
    records.save(tx, r)
    history.add(tx, s, r.n, r.key, r.status, r.size)
  else
    if is_new then records.save(tx, r) end
    usage.count_pending(tx, s, 1, r.size)
    queue.add_fresh(tx, s, r.size)
  end
end

-- Returns how many it took, and what it needs from the archive if anything.
local function step(tx, s, args, limits, first)
  local _, found = archive.answer(tx, s, args, first)
  if first > s.parked_out then
    found = records.range(tx, s, first, min(s.last, first + STEP - 1))
  elseif not found then
    return 0, archive.request(tx, s, limits, { low = first, high = min(s.parked_out, first + STEP - 1), count = STEP })
  end
  local count, bytes = 0, archive.bytes_at_once(limits)
  for _, r in ipairs(found) do
    count, bytes = count + 1, bytes - (r and r.size or 0)
    if r then unpark(tx, s, r) end
    if bytes <= 0 then break end
  end
  s.parked = s.parked - count
  return count
end

return function(tx, args)
  local s, limits = subscriptions.live(tx, args.sid), Limits.decode(args.limits)
  local first = s and s.parked > 0 and subscriptions.last_unparked(s) + 1
  local count, request = 0, nil
  if first and has_room(tx, limits, s, first) then
    count, request = step(tx, s, args, limits, first)
  elseif not first or first > s.skip_to then
    -- The next script that changes it puts it back.
    call('SREM', tx.keys.unparking, args.sid)
    if tx.subs[args.sid] then tx.subs[args.sid].stays_parked = true end
  end
  commit(tx)
  return { unparked = count, request = request }
end

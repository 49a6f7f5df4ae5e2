-- One bounded step of erasing: the responses to some deliveries, and with them perhaps their event's payload.
-- Canceling an event is the same, but keeps both.
local events = require('lib.events')
local journal = require('lib.journal')
local queue = require('lib.queue')
local records = require('lib.records')
local replays = require('lib.replays')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local JournalKind = require('codes.journal_kind')

local LONGEST_ERASURE = 60 * 1000

-- One that is parked or in flight is skipped when it next moves.
local function skip(tx, s, r)
  if r.n > subscriptions.last_unparked(s) then return end
  if r.n > s.cursor then
    s.fresh = s.fresh - 1
    s.fresh_bytes = math.max(0, s.fresh_bytes - r.size)
    queue.finish(tx, s, { r }, DeliveryStatus.SKIPPED)
  elseif replays.is_waiting(tx, s, r) then
    queue.requeue(tx, s, queue.take_waiting(tx, s, queue.request_of(tx, s, r)), r.time)
  end
end

local function erase(tx, s, r, with_payload, cancels)
  local change = cancels and 0 or records.drop_responses(r)
  local is_pending = r.status == DeliveryStatus.PENDING
  if is_pending then usage.count_attempts(tx, s, r, change) end
  if not is_pending then usage.count_records(usage.of(tx, s.tenant), 0, change) end
  r.erased = r.erased or with_payload
  records.save(tx, r)
  if with_payload and is_pending then skip(tx, s, r) end
end

-- Counts a pending delivery that waits for the archive. Another caller may have found it pending too.
local function count_if_away(tx, s, r, key)
  local _, n = DeliveryKey.unpack(key)
  local is_to_come_back = not r and s.restore_next > 0 and n >= s.restore_next
  if (r and r.erased) or not (is_to_come_back or n > subscriptions.last_unparked(s)) then return end
  if r or redis.call('SET', tx.keys.prefix .. 'erasing:' .. s.sid .. ':' .. n, '', 'NX', 'PX', LONGEST_ERASURE) then
    s.erased_away = s.erased_away + 1
    s.is_fact = true
  end
end

return function(tx, args)
  local since = args.accepted
  local with_payload = #args.hashes > 0
  for i, r in ipairs(records.by_keys(tx, args.deliveries)) do
    local key = args.deliveries[i]
    local s = subscriptions.live(tx, (DeliveryKey.unpack(key)))
    if s and with_payload and args.pending[i] == '1' then count_if_away(tx, s, r, key) end
    if s and r then
      erase(tx, s, r, with_payload, args.cancels)
      since = with_payload and since or r.accepted
    end
  end
  for _, hash in ipairs(#args.deliveries == 0 and args.hashes or {}) do
    if args.cancels then
      events.cancel(tx, hash, args.accepted)
    else
      usage.count_records(usage.of(tx, args.tenant), 0, events.replace_body(tx, hash, args.accepted, args.body))
    end
  end
  journal.add_ending(tx, JournalKind.ERASED, args.erasure, since)
  for _, s in ipairs(tx.loaded) do s.erased_serial = tx.totals.journaled end
end

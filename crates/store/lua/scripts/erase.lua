-- One bounded step of erasing: the responses to some deliveries, and with them perhaps their event's payload.
local commit = require('lib.commit')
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

-- One that is parked or in flight is skipped when it next moves.
local function skip(tx, s, r)
  if r.n > subscriptions.last_unparked(s) then return end
  if r.n > s.cursor then
    s.fresh = s.fresh - 1
    s.fresh_bytes = math.max(0, s.fresh_bytes - r.size)
    queue.finish(tx, s, r, DeliveryStatus.SKIPPED)
  elseif replays.is_waiting(tx, s, r) then
    queue.requeue(tx, s, queue.take_waiting(tx, s, queue.request_of(tx, s, r)), r.time)
  end
end

local function erase(tx, s, r, with_payload)
  local change = records.drop_responses(r)
  local is_pending = r.status == DeliveryStatus.PENDING
  if is_pending then usage.count_attempts(tx, s, r, change) end
  if not is_pending then usage.count_records(usage.of(tx, s.tenant), 0, change) end
  r.erased = r.erased or with_payload
  records.save(tx, r)
  if with_payload and is_pending then skip(tx, s, r) end
end

return function(tx, args)
  local since = args.accepted
  for i, r in ipairs(records.by_keys(tx, args.deliveries)) do
    local s = r and subscriptions.live(tx, (DeliveryKey.unpack(args.deliveries[i])))
    if s then
      erase(tx, s, r, #args.hashes > 0)
      since = r.accepted
    end
  end
  for _, hash in ipairs(args.body ~= '' and args.hashes or {}) do
    usage.count_records(usage.of(tx, args.tenant), 0, events.replace_body(tx, hash, args.accepted, args.body))
  end
  tx.totals.erasures = tx.totals.erasures + 1
  journal.add_ending(tx, JournalKind.ERASED, args.erasure, since)
  return { ready = commit(tx) }
end

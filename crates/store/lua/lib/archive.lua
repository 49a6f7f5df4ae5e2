-- Takes deliveries back from the archive. A script cannot wait for PostgreSQL, so it returns a request, and is called
-- again with the answer.
local events = require('lib.events')
local usage = require('lib.usage')
local ArchivedDelivery = require('layout.archived_delivery')
local ArchiveRequest = require('layout.archive_request')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')

local M = {}

local MOST_BYTES = 2 * 1024 * 1024
-- Several steps may begin on one reading of memory, and together they must not fill a small Redis.
local STEPS_IN_POOL = 32

-- The payloads that one step may take back. It is let in whole, so it is small beside the limits.
function M.bytes_at_once(limits)
  local most = limits.pool > 0 and math.min(MOST_BYTES, limits.pool / STEPS_IN_POOL) or MOST_BYTES
  return math.ceil(math.min(most, limits.subscription / 2, limits.share / 4))
end

-- Skipped deliveries come back only to be archived again, so they wait while the journal has this many entries.
local LONGEST_JOURNAL = 64

function M.keeps_up(tx)
  return redis.call('LLEN', tx.keys.journal) < LONGEST_JOURNAL
end

-- `request` has its purpose, the numbers, and how many of them. Nil while the archive has yet to hear of an erasure.
function M.request(tx, s, limits, request)
  if tx.totals.archived < s.erased_serial then return nil end
  request.subscription = s.id
  request.bytes = M.bytes_at_once(limits)
  request.archived = tx.totals.archived
  return ArchiveRequest.encode(request)
end

-- The request that a script's `args` answer, and the records. Nil unless it was for the numbers from `low`, and
-- nothing has been erased since.
function M.answer(s, args, low)
  local request = args.answered ~= '' and ArchiveRequest.decode(args.answered)
  if not request or request.low ~= low or request.subscription ~= s.id then return nil end
  if request.archived < s.erased_serial then return nil end
  local found = {}
  for i, raw in ipairs(args.deliveries) do
    local n, record = ArchivedDelivery.unpack(raw)
    local r = Delivery.decode(record)
    r.n = n
    r.key = DeliveryKey.pack(s.sid, n)
    r.archived_event = args.events[i]
    found[i] = r
  end
  return request, found
end

-- Stores the event of a record from an answer, and charges both. The caller saves the record.
function M.restore(tx, s, r)
  usage.count_records(usage.of(tx, s.tenant), 1, #r.attempts + events.restore(tx, r.event, r.archived_event))
  tx.records[r.key] = r
  r.archived_event = false
end

-- For an erased delivery that is no longer parked, or has come back after a rebuild.
function M.note_erased_back(s)
  s.erased_away = math.max(0, s.erased_away - 1)
  s.is_fact = true
end

return M

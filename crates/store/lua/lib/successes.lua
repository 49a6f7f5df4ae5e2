-- Settles a poll in which every request is one delivery that succeeded at its first attempt. Nearly all polls are, so
-- this does what `lib.settle` would, but makes no table for a record, and keeps the books once for each subscription.
local commands = require('lib.commands')
local history = require('lib.history')
local journal = require('lib.journal')
local lifecycle = require('lib.lifecycle')
local policy = require('lib.policy')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local AttemptFrame = require('layout.attempt_frame')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local Disposition = require('codes.disposition')
local Lease = require('layout.lease')
local Outcome = require('layout.outcome')
local Status = require('codes.subscription_status')

local bulk = commands.bulk
local SUCCESS = Disposition.DELIVERED
local PENDING = DeliveryStatus.PENDING
local DELIVERED = DeliveryStatus.DELIVERED
local read_outcome = Outcome.unpack
local read_lease = Lease.unpack
local key_of = DeliveryKey.pack
local read_record = Delivery.unpack
local pack_record = Delivery.pack
local frame = AttemptFrame.pack
local UNTRIED = Delivery.size

-- Lists of the outcomes' parts, in their order. Nil unless all are successes.
local function read_outcomes(packed)
  local leases = {}
  local sids = {}
  local keys = {}
  local versions = {}
  local durations = {}
  local attempts = {}
  for i = 1, #packed do
    local lease, version, disposition, _, _, _, duration, attempt = read_outcome(packed[i])
    if disposition ~= SUCCESS then return nil end
    local sid, n = read_lease(lease)
    leases[i] = lease
    sids[i] = sid
    keys[i] = key_of(sid, n)
    versions[i] = version
    durations[i] = duration
    attempts[i] = attempt
  end
  return { leases = leases, sids = sids, keys = keys, versions = versions, durations = durations, attempts = attempts }
end

-- Returns the keys and values to write, and a sum for each subscription; or nil. It changes nothing.
local function deliver_records(tx, outcomes)
  local keys = outcomes.keys
  local sids = outcomes.sids
  local versions = outcomes.versions
  local attempts = outcomes.attempts
  local held = bulk('ZMSCORE', tx.keys.leases, outcomes.leases)
  local stored = bulk('HMGET', tx.keys.log, keys)
  local now = tx.now
  local subs = tx.subs
  local writes = {}
  local sums = {}
  for i = 1, #keys do
    local s = subs[sids[i]]
    local raw = stored[i]
    if not (held[i] and s and raw and #raw == UNTRIED and versions[i] == s.version) then return nil end
    local status, tries, batched, replayed, erased, size, accepted, started, _, event = read_record(raw)
    if status ~= PENDING or batched or replayed or erased or s.status == Status.DELETED then return nil end
    local attempt = frame(#attempts[i]) .. attempts[i]
    local sum = sums[s]
    writes[2 * i - 1] = keys[i]
    writes[2 * i] = pack_record(DELIVERED, tries, false, false, false, size, accepted, started, now, event, attempt)
    if not sum then
      sum = { keys = {}, accepted = {}, count = 0, bytes = 0, attempt_bytes = 0, lateness = 0, latency = 0 }
      sums[s] = sum
    end
    sum.count = sum.count + 1
    sum.bytes = sum.bytes + size
    sum.attempt_bytes = sum.attempt_bytes + #attempt
    sum.keys[sum.count] = keys[i]
    sum.accepted[sum.count] = accepted
    sum.lateness = sum.lateness + now - accepted
    sum.latency = outcomes.durations[i]
  end
  return writes, sums
end

local function keep_books(tx, s, sum)
  local count = sum.count
  local totals = tx.totals
  s.window_was_used = policy.window_in_use(s.window, s.leased)
  usage.count_leased(tx, s, -count, -sum.bytes)
  usage.count_pending(tx, s, -count, sum.bytes)
  usage.count_records(usage.of(tx, s.tenant), 0, sum.attempt_bytes)
  history.note_delivered(tx, s, sum.keys)
  local size = (sum.bytes + sum.attempt_bytes) / count
  for i = 1, count do
    s.failure_share, s.attempts_averaged = policy.failure_share(s.failure_share, s.attempts_averaged, false)
    if tx.archive then journal.note_settled(tx, sum.keys[i], size, sum.accepted[i]) end
  end
  totals.delivered = totals.delivered + count
  totals.lateness = totals.lateness + sum.lateness
  s.sent = s.sent + count
  s.last_sent = tx.now
  s.latency = sum.latency
  lifecycle.note_successes(tx, s, count)
end

-- False if the poll is of another kind, and then nothing has been settled.
return function(tx, packed)
  local outcomes = read_outcomes(packed)
  if not outcomes then return false end
  subscriptions.load(tx, outcomes.sids)
  usage.load_all(tx)
  local writes, sums = deliver_records(tx, outcomes)
  if not writes then return false end
  bulk('HSET', tx.keys.log, writes)
  bulk('ZREM', tx.keys.leases, outcomes.leases)
  for _, s in ipairs(tx.loaded) do
    if sums[s] then keep_books(tx, s, sums[s]) end
  end
  return true
end

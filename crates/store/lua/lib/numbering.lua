-- Numbers and stores events that have been admitted. They come in runs: one tenant's events for the same subscriptions,
-- whose books are kept once for the whole run. `intake` holds what one `accept` has found and has yet to write.
local commands = require('lib.commands')
local events = require('lib.events')
local history = require('lib.history')
local journal = require('lib.journal')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local metering = require('lib.metering')
local outages = require('lib.outages')
local pause = require('lib.pause')
local provenance = require('lib.provenance')
local queue = require('lib.queue')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local withholding = require('lib.withholding')
local Cause = require('codes.cause')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local EventState = require('codes.event_state')
local Stage = require('codes.stage')
local Status = require('codes.subscription_status')

local M = {}

local append = commands.append
local PENDING = DeliveryStatus.PENDING

function M.size_of(offers)
  local bytes = 0
  for i = 1, #offers do bytes = bytes + offers[i].size end
  return bytes
end

-- Gives a subscription its next `count` numbers. Returns the status that their deliveries start with.
local function give_numbers(tx, intake, s, count, bytes)
  local overflows = intake.full[s]
  if tx.paused_at then pause.hold_feed(tx, s) end
  s.last = s.last + count
  if subscriptions.is_feed_only(s) then
    s.sent = s.sent + count
    s.has_counted = true
    metering.count_delivered(metering.of(tx, s.tenant), count, bytes)
    return DeliveryStatus.DELIVERED
  end
  -- Once one is parked, so are all after it, which keeps their order.
  if s.parked > 0 or (overflows and tx.archive) then
    s.parked = s.parked + count
    s.skip_to = s.status == Status.DISABLED and s.last or s.skip_to
    return PENDING
  end
  if overflows and not s.overflowed then
    s.overflowed = true
    lifecycle.report(tx, s, 'subscription.overflowed', { increment_id = s.last - count + 1, pending = s.pending })
    outages.raise(tx, s, Stage.OVERFLOWED)
  end
  if overflows or s.status == Status.DISABLED then
    intake.skipped = intake.skipped + count
    return DeliveryStatus.SKIPPED
  end
  usage.count_pending(tx, s, count, bytes)
  queue.add_fresh(s, count, bytes, tx.now)
  return PENDING
end

local function new_record(run, offer, status, time)
  return Delivery.pack(status, 0, false, Cause.NEW, false, offer.size, run.accepted, 0, time, offer.hash, '')
end

local function state_after(run)
  return run.more and EventState.INCOMPLETE or EventState.COMPLETE
end

local function list_of(lists, tenant)
  lists[tenant] = lists[tenant] or {}
  return lists[tenant]
end

-- Returns what it costs.
local function store(tx, intake, run, offer, listed)
  local micros = tx.micros + offer.place
  local value, cost = events.encode(offer.body, state_after(run), listed, run.accepted, micros, offer.digest)
  append(intake.event_writes, offer.key, value)
  append(list_of(intake.positions, run.owner), events.position(run.accepted, micros), offer.hash)
  intake.added[offer.hash] = offer
  return cost
end

local function count_events(tx, run, count)
  local counts = metering.of(tx, run.owner)
  counts.events = counts.events + count
end

-- `takers` are the subscriptions that number them. `begun` is the header of an event that some have numbered already.
function M.number(tx, intake, run, offers, takers, begun)
  local count = #offers
  local bytes = M.size_of(offers)
  local statuses = {}
  if #takers > 0 then
    if run.more or begun then intake.provenance.irregular[run.owner] = true end
    local unsafe_serial = provenance.unsafe_serial(tx, intake.provenance, run.owner)
    for j, s in ipairs(takers) do
      if unsafe_serial then withholding.begin(tx, s, unsafe_serial) end
      statuses[j] = give_numbers(tx, intake, s, count, bytes)
    end
  end

  local deliveries = {}
  local cost = 0
  for i = 1, count do
    local offer = offers[i]
    local pending = new_record(run, offer, PENDING, 0)
    for j = 1, #takers do
      local s = takers[j]
      local status = statuses[j]
      local n = s.last - count + i
      local key = DeliveryKey.pack(s.sid, n)
      deliveries[#deliveries + 1] = key
      append(tx.log_writes, key, status == PENDING and pending or new_record(run, offer, status, tx.now))
      if status ~= PENDING then history.add_unsent(tx, s, n, key, status) end
    end
    local listed = table.concat(deliveries, '', (i - 1) * #takers + 1)
    cost = cost + (begun and events.extend(offer.key, begun, state_after(run), listed)
      or store(tx, intake, run, offer, listed))
  end
  if #takers > 0 then journal.note_numbered(tx, count, deliveries, bytes) end
  if not begun then count_events(tx, run, count) end
  usage.count_records(usage.of(tx, run.owner), #deliveries, cost)
end

-- Stores events that matched nothing.
function M.keep_unmatched(tx, intake, run, offers)
  for _, offer in ipairs(offers) do
    usage.count_records(usage.of(tx, run.owner), 1, store(tx, intake, run, offer, ''))
    append(list_of(intake.unmatched, run.owner), offer.hash)
  end
  count_events(tx, run, #offers)
end

-- It comes before `lib.commit`.
function M.save(tx, intake)
  commands.bulk('MSET', nil, intake.event_writes)
  for tenant, entries in pairs(intake.positions) do
    commands.bulk('ZADD', keys.of_tenant(tx, tenant, 'events'), entries)
  end
  for tenant, hashes in pairs(intake.unmatched) do history.add_unmatched(tx, tenant, hashes) end
end

return M

-- Numbers events for their subscriptions.
local commands = require('lib.commands')
local commit = require('lib.commit')
local events = require('lib.events')
local history = require('lib.history')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local policy = require('lib.policy')
local queue = require('lib.queue')
local subscriptions = require('lib.subscriptions')
local transaction = require('lib.transaction')
local usage = require('lib.usage')
local Admission = require('codes.admission')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local Offer = require('layout.offer')
local Recipient = require('layout.recipient')
local Status = require('codes.subscription_status')

local bulk, append = commands.bulk, commands.append

-- A tenant's cap spares those of its subscriptions that are keeping up.
local function over_cap(tx, args, s)
  if s.bytes >= args.subscription_cap then return true end
  local succeeding = s.status == Status.ACTIVE and s.failing_since == 0 and tx.now - s.last_ok < policy.RECENT_SUCCESS
  return usage.of(tx, s.tenant).bytes >= args.tenant_cap and s.pending > 0 and not succeeding
end

local function takes_events(s)
  return s and s.status ~= Status.UNCONFIRMED and s.status ~= Status.DELETED
end

local function obstacle(tx, args, offer)
  for _, sid in ipairs(offer.sids) do
    local s = tx.subs[sid]
    if tx.broken[sid] then return Admission.UNREADABLE end
    if args.hold_at_cap and takes_events(s) and s.status ~= Status.DISABLED and over_cap(tx, args, s) then
      return Admission.AT_CAP
    end
  end
end

local function new_record(tx, offer, status, time)
  return Delivery.encode({ status = status, size = offer.size, accepted = tx.now, time = time, event = offer.hash })
end

-- Returns the new delivery's key.
local function number(tx, args, run, s, offer)
  local overflows = s.status ~= Status.DISABLED and over_cap(tx, args, s)
  s.last = s.last + 1
  local key = DeliveryKey.pack(s.sid, s.last)
  if overflows and not s.overflowed then
    s.overflowed = true
    lifecycle.report(tx, s, 'subscription.overflowed', { increment_id = s.last, pending = s.pending })
  end
  if overflows or s.status == Status.DISABLED then
    run.skipped = run.skipped + 1
    append(tx.log_writes, key, new_record(tx, offer, DeliveryStatus.SKIPPED, tx.now))
    history.add(tx, s, s.last, key, DeliveryStatus.SKIPPED)
  else
    offer.record = offer.record or new_record(tx, offer, DeliveryStatus.PENDING, 0)
    append(tx.log_writes, key, offer.record)
    queue.charge(tx, s, offer.size, 1)
    queue.add_fresh(tx, s, offer.size)
  end
  return key
end

local function admit(tx, args, run, offer, key, body)
  if run.held[offer.tenant] then return run.held[offer.tenant] end
  if run.known[key] then return Admission.REPEATED end
  local refusal = obstacle(tx, args, offer)
  if refusal == Admission.AT_CAP then run.held[offer.tenant] = refusal end
  if refusal then return refusal end
  run.known[key] = true
  local deliveries = {}
  for _, sid in ipairs(offer.sids) do
    local s = tx.subs[sid]
    if takes_events(s) then deliveries[#deliveries + 1] = number(tx, args, run, s, offer) end
  end
  if #deliveries == 0 then
    if offer.remember_id then events.remember_id(tx, key, tx.now) end
    return Admission.UNMATCHED
  end
  append(run.event_writes, key, events.encode(tx, body, offer.remember_id, deliveries))
  return Admission.ACCEPTED
end

local function read_offers(tx, packed)
  local offers, event_keys, all_sids = {}, {}, {}
  for i, raw in ipairs(packed) do
    local offer, sids = Offer.decode(raw), {}
    for at = Offer.size + 1, #raw, Recipient.size do
      local sid = Recipient.unpack(raw, at)
      sids[#sids + 1], all_sids[#all_sids + 1] = sid, sid
    end
    offer.sids, offers[i], event_keys[i] = sids, offer, keys.of_event(tx, offer.hash)
  end
  subscriptions.load(tx, all_sids)
  return offers, event_keys
end

return function(tx, args)
  local run = {
    -- Why a tenant's events are held back, by its place. Once one is, so are its later ones, to keep their order.
    held = {},
    -- The keys of the events that have been seen before, and the keys and values of the new ones.
    known = {},
    event_writes = {},
    skipped = 0,
  }
  for i, version in ipairs(bulk('HMGET', tx.keys.versions, args.tenants)) do
    local expected = args.versions[i]
    if expected ~= '' and expected ~= (version or '0') then run.held[i - 1] = Admission.STALE end
  end
  local offers, event_keys = read_offers(tx, args.offers)
  for i, stored in ipairs(bulk('MGET', nil, event_keys)) do
    if stored then run.known[event_keys[i]] = true end
  end
  transaction.always_write(tx)
  local admissions = {}
  for i, offer in ipairs(offers) do admissions[i] = admit(tx, args, run, offer, event_keys[i], args.bodies[i]) end
  bulk('MSET', nil, run.event_writes)
  return { admissions = admissions, ready = commit(tx), skipped = run.skipped }
end

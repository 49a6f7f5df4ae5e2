-- Numbers events for their subscriptions.
local backlog = require('lib.backlog')
local commands = require('lib.commands')
local commit = require('lib.commit')
local events = require('lib.events')
local history = require('lib.history')
local journal = require('lib.journal')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local queue = require('lib.queue')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local usage = require('lib.usage')
local Admission = require('codes.admission')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local EventState = require('codes.event_state')
local Limits = require('layout.limits')
local Offer = require('layout.offer')
local Recipient = require('layout.recipient')
local Status = require('codes.subscription_status')

local call, bulk, append = redis.call, commands.bulk, commands.append
local UNCONFIRMED, DISABLED, DELETED = Status.UNCONFIRMED, Status.DISABLED, Status.DELETED

-- The subscriptions that are to number an offer, and those among them that have no room for it; or else
-- why it must not be numbered now. Those up to `after` have numbered it already.
local function recipients(tx, limits, offer, after)
  local takers, full = {}, nil
  for _, sid in ipairs(offer.sids) do
    local s = tx.subs[sid]
    if tx.broken[sid] then return nil, Admission.UNREADABLE end
    if s and sid > after and s.status ~= UNCONFIRMED and s.status ~= DELETED then
      local verdict = s.status ~= DISABLED and s.parked == 0 and backlog.verdict(tx, limits, s)
      if verdict == backlog.WAIT then return nil, Admission.DRAINING end
      if verdict and limits.hold and not tx.archive then return nil, Admission.AT_CAP end
      if verdict then
        full = full or {}
        full[s] = true
      end
      takers[#takers + 1] = s
    end
  end
  return takers, full
end

local function new_record(tx, offer, status, time)
  return Delivery.pack(status, 0, false, false, false, offer.size, tx.now, 0, time, offer.hash, '')
end

-- Returns the new delivery's key.
local function number(tx, run, s, offer, overflows)
  s.last = s.last + 1
  local key = DeliveryKey.pack(s.sid, s.last)
  -- Once one is parked, so are all after it, which keeps their order.
  if s.parked > 0 or (overflows and tx.archive) then
    s.parked, s.skip_to = s.parked + 1, s.status == DISABLED and s.last or s.skip_to
    append(tx.log_writes, key, new_record(tx, offer, DeliveryStatus.PENDING, 0))
    journal.note(tx, key, offer.size)
    return key
  end
  if overflows and not s.overflowed then
    s.overflowed = true
    lifecycle.report(tx, s, 'subscription.overflowed', { increment_id = s.last, pending = s.pending })
  end
  if overflows or s.status == DISABLED then
    run.skipped = run.skipped + 1
    append(tx.log_writes, key, new_record(tx, offer, DeliveryStatus.SKIPPED, tx.now))
    history.add(tx, s, s.last, key, DeliveryStatus.SKIPPED, offer.size)
  else
    offer.record = offer.record or new_record(tx, offer, DeliveryStatus.PENDING, 0)
    append(tx.log_writes, key, offer.record)
    usage.count_pending(tx, s, 1, offer.size)
    queue.add_fresh(tx, s, offer.size)
  end
  return key
end

local function list_of(lists, tenant)
  lists[tenant] = lists[tenant] or {}
  return lists[tenant]
end

-- Returns what it costs.
local function store(tx, args, run, offer, key, place, state, deliveries)
  local value, cost = events.encode(tx, args.bodies[place], state, deliveries, place, offer.digest)
  append(run.event_writes, key, value)
  append(list_of(run.positions, args.tenants[offer.tenant + 1]), events.position(tx.now, tx.micros + place), offer.hash)
  run.known[key], run.digests[key] = true, offer.digest
  return cost
end

-- An event that matched nothing is kept if its tenant exists. Otherwise only its id is.
local function admit_unmatched(tx, args, run, offer, key, place, state)
  local tenant = args.tenants[offer.tenant + 1]
  if run.unmatched[tenant] or (not run.ids_only[tenant] and tenants.exists(tx, tenant)) then
    usage.count_records(usage.of(tx, tenant), 1, store(tx, args, run, offer, key, place, state, {}))
    append(list_of(run.unmatched, tenant), offer.hash)
  elseif offer.remember_id then
    run.known[key], run.digests[key] = true, offer.digest
    append(list_of(run.ids_only, tenant), { key = key, accepted = tx.now, digest = offer.digest })
  end
end

local function admit(tx, args, run, offer, key, place)
  local tenant = args.tenants[offer.tenant + 1]
  if run.held[tenant] then return run.held[tenant] end
  local begun = run.known[key] and events.header(key)
  -- The id is that of a deleted tenant of the same name, whose events are still being freed.
  if begun and begun.accepted <= tenants.deleted_at(tx, tenant) then
    run.held[tenant] = Admission.DRAINING
    return Admission.DRAINING
  end
  local digest = run.known[key] and (run.digests[key] or events.digest(key, begun)) or 0
  if digest ~= 0 and offer.digest ~= 0 and digest ~= offer.digest then return Admission.ID_REUSED end
  if run.known[key] and not (begun and begun.state == EventState.INCOMPLETE) then return Admission.REPEATED end
  local takers, full = recipients(tx, run.limits, offer, begun and events.last_sid(key) or 0)
  if not takers then
    if full ~= Admission.UNREADABLE then run.held[tenant] = full end
    return full
  end
  local state = offer.more and EventState.INCOMPLETE or offer.remember_id and EventState.NAMED or EventState.ANONYMOUS
  if #takers == 0 and not begun then
    if not offer.more then admit_unmatched(tx, args, run, offer, key, place, state) end
    return Admission.UNMATCHED
  end

  local deliveries = {}
  for i, s in ipairs(takers) do deliveries[i] = number(tx, run, s, offer, full and full[s]) end
  local cost = begun and events.extend(key, begun, state, deliveries)
    or store(tx, args, run, offer, key, place, state, deliveries)
  usage.count_records(usage.of(tx, tenant), #deliveries, cost)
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
  usage.load_all(tx)
  return offers, event_keys
end

return function(tx, args)
  local run = {
    limits = Limits.decode(args.limits),
    -- Why a tenant's events are held back. Once one is, so are its later ones, to keep their order.
    held = {},
    -- The keys of the events that have been seen before, and the digests, keys and values of the new ones.
    known = {},
    digests = {},
    event_writes = {},
    -- By tenant: scores and members for its index, its unmatched events, and those of which only the id is kept.
    positions = {},
    unmatched = {},
    ids_only = {},
    skipped = 0,
  }
  for i, version in ipairs(bulk('HMGET', tx.keys.versions, args.tenants)) do
    local expected = args.versions[i]
    if expected ~= '' and expected ~= (version or '0') then run.held[args.tenants[i]] = Admission.STALE end
  end
  local offers, event_keys = read_offers(tx, args.offers)
  if call('EXISTS', unpack(event_keys)) > 0 then
    for _, key in ipairs(event_keys) do run.known[key] = call('EXISTS', key) == 1 end
  end
  -- Trimming needs this limit too. The write is also what a caller that waits for replicas waits on.
  call('HSET', tx.keys.meta, 'remembered_ids', run.limits.remembered_ids)
  local admissions = {}
  for i, offer in ipairs(offers) do admissions[i] = admit(tx, args, run, offer, event_keys[i], i) end
  bulk('MSET', nil, run.event_writes)
  for tenant, entries in pairs(run.positions) do bulk('ZADD', keys.of_tenant(tx, tenant, 'events'), entries) end
  for tenant, hashes in pairs(run.unmatched) do history.add_unmatched(tx, tenant, hashes) end
  for tenant, named in pairs(run.ids_only) do events.remember_ids(tx, tenant, named, run.limits.remembered_ids) end
  return { admissions = admissions, ready = commit(tx), skipped = run.skipped }
end

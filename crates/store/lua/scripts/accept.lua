-- Numbers events for their subscriptions.
local backlog = require('lib.backlog')
local commands = require('lib.commands')
local commit = require('lib.commit')
local constants = require('constants')
local events = require('lib.events')
local history = require('lib.history')
local ids = require('lib.ids')
local journal = require('lib.journal')
local keys = require('lib.keys')
local lease = require('lib.lease')
local lifecycle = require('lib.lifecycle')
local metering = require('lib.metering')
local outages = require('lib.outages')
local pause = require('lib.pause')
local provenance = require('lib.provenance')
local queue = require('lib.queue')
local records = require('lib.records')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local transaction = require('lib.transaction')
local usage = require('lib.usage')
local withholding = require('lib.withholding')
local Admission = require('codes.admission')
local Archived = require('codes.archived')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local EventState = require('codes.event_state')
local IdTable = require('codes.id_table')
local Offer = require('layout.offer')
local Phase = require('codes.phase')
local Recipient = require('layout.recipient')
local Stage = require('codes.stage')
local Status = require('codes.subscription_status')

local call = redis.call
local bulk = commands.bulk
local append = commands.append
local is_feed_only = subscriptions.is_feed_only
local UNCONFIRMED = Status.UNCONFIRMED
local DISABLED = Status.DISABLED
local DELETED = Status.DELETED

-- These hold back the tenant's later events too, to keep their order.
local MUST_WAIT = {
  [Admission.DRAINING] = true, [Admission.AT_CAP] = true, [Admission.IDS_FULL] = true, [Admission.ASK_ARCHIVE] = true,
  [Admission.UNWITNESSED] = true,
}
-- The archive might judge these otherwise than Redis did.
local IS_REPEAT = { [Admission.REPEATED] = true, [Admission.ID_REUSED] = true, [Admission.ID_IN_DOUBT] = true }

-- For an id that only the archive could know. One that it does not know is new.
local BY_ARCHIVE = {
  [Archived.NOT_ASKED] = Admission.ASK_ARCHIVE,
  [Archived.SAME] = Admission.REPEATED,
  [Archived.OTHER] = Admission.ID_REUSED,
}

-- Whether a subscription is to number an event which those up to the sid `after` have numbered already.
local function takes(s, after)
  return s and s.sid > after and s.status ~= UNCONFIRMED and s.status ~= DELETED
end

-- Returns why an offer must not be numbered now, if so. Notes in `run.full` which of its takers have no room.
local function check_room(tx, run, offer, after)
  local sids = offer.sids
  for i = 1, #sids do
    local s = tx.subs[sids[i]]
    if tx.broken[sids[i]] then return Admission.UNREADABLE end
    if takes(s, after) and not is_feed_only(s) then
      local verdict = s.status ~= DISABLED and s.parked == 0 and backlog.verdict(tx, run.limits, s)
      -- Nothing drains during a pause, and nothing may be skipped.
      if verdict and tx.paused_at then
        if not tx.archive then return Admission.AT_CAP end
        verdict = backlog.FULL
      end
      -- Nothing drains until the partition is open, so it is parked.
      if verdict == backlog.WAIT and (tx.phase == Phase.OPEN or not tx.archive) then return Admission.DRAINING end
      if verdict and run.limits.hold and not tx.archive then return Admission.AT_CAP end
      run.full[s] = verdict or nil
    end
  end
end

local function new_record(offer, status, time)
  return Delivery.pack(status, 0, false, false, false, offer.size, offer.accepted, 0, time, offer.hash, '')
end

-- Returns the new delivery's key. `record` is what it starts with if it is pending.
local function number(tx, run, s, offer, record)
  local overflows = run.full[s]
  if tx.paused_at then pause.hold_feed(tx, s) end
  s.last = s.last + 1
  local key = DeliveryKey.pack(s.sid, s.last)
  if is_feed_only(s) then
    s.sent = s.sent + 1
    metering.count_delivered(metering.of(tx, s.tenant), offer.size)
    append(tx.log_writes, key, new_record(offer, DeliveryStatus.DELIVERED, tx.now))
    history.note_for_feed(tx, s, key)
    return key
  end
  -- Once one is parked, so are all after it, which keeps their order.
  if s.parked > 0 or (overflows and tx.archive) then
    s.parked = s.parked + 1
    s.skip_to = s.status == DISABLED and s.last or s.skip_to
    append(tx.log_writes, key, record)
    offer.is_parked = true
    return key
  end
  if overflows and not s.overflowed then
    s.overflowed = true
    lifecycle.report(tx, s, 'subscription.overflowed', { increment_id = s.last, pending = s.pending })
    outages.raise(tx, s, Stage.OVERFLOWED)
  end
  if overflows or s.status == DISABLED then
    run.skipped = run.skipped + 1
    append(tx.log_writes, key, new_record(offer, DeliveryStatus.SKIPPED, tx.now))
    history.add(tx, s, s.last, key, DeliveryStatus.SKIPPED, offer.size, math.huge)
  else
    append(tx.log_writes, key, record)
    usage.count_pending(tx, s, 1, offer.size)
    queue.add_fresh(s, offer.size, tx.now)
  end
  return key
end

-- Returns the keys of the new deliveries.
local function number_all(tx, run, offer, after, is_step)
  local deliveries = {}
  local sids = offer.sids
  local record
  local unsafe_serial
  for i = 1, #sids do
    local s = tx.subs[sids[i]]
    if takes(s, after) then
      if not record then
        if is_step then run.provenance.irregular[offer.owner] = true end
        unsafe_serial = provenance.unsafe_serial(tx, run.provenance, offer.owner)
        record = new_record(offer, DeliveryStatus.PENDING, 0)
      end
      if unsafe_serial then withholding.begin(tx, s, unsafe_serial) end
      deliveries[#deliveries + 1] = number(tx, run, s, offer, record)
    end
  end
  if record then journal.note_numbered(tx, deliveries, offer.size) end
  return deliveries
end

local function list_of(lists, tenant)
  lists[tenant] = lists[tenant] or {}
  return lists[tenant]
end

local function state_after(offer)
  return offer.more and EventState.INCOMPLETE or EventState.COMPLETE
end

-- Returns what it costs.
local function store(tx, run, offer, deliveries)
  local place = offer.place
  local value, cost = events.encode(tx, run.bodies[place], state_after(offer), deliveries, offer)
  append(run.event_writes, offer.key, value)
  append(list_of(run.positions, offer.owner), events.position(offer.accepted, tx.micros + place), offer.hash)
  run.known[offer.key] = offer
  local counts = metering.of(tx, offer.owner)
  counts.events = counts.events + 1
  return cost
end

-- An event that matched nothing is kept if its tenant exists.
local function store_unmatched(tx, run, offer)
  local tenant = offer.owner
  if run.exists[tenant] == nil then run.exists[tenant] = tenants.exists(tx, tenant) or false end
  if not run.exists[tenant] then return end
  usage.count_records(usage.of(tx, tenant), 1, store(tx, run, offer, {}))
  append(list_of(run.unmatched, tenant), offer.hash)
end

local function deleted_at(tx, run, tenant)
  run.deleted_at[tenant] = run.deleted_at[tenant] or tenants.deleted_at(tx, tenant)
  return run.deleted_at[tenant]
end

-- What becomes of an offer whose id has been seen, unless it is to go on where it stopped. `begun` is the header of
-- the event that Redis has under that id.
local function judge_repeat(tx, run, offer, begun)
  if not run.known[offer.key] then
    local digest = offer.remember_id and ids.recall(tx, offer.owner, offer.fingerprint)
    if not digest then
      local may_be_archived = offer.again or offer.late
        or (offer.remember_id and usage.of(tx, offer.owner).ids_in_archive > 0)
      return tx.archive and may_be_archived and BY_ARCHIVE[offer.archived] or nil
    end
    if digest == ids.UNKNOWN_DIGEST then
      -- Numbering it could make a repeat, and dropping it could lose an event.
      if not tx.archive or offer.archived == Archived.AWAY then return Admission.ID_IN_DOUBT end
      return BY_ARCHIVE[offer.archived]
    end
    return digest == ids.short_digest(offer.digest) and Admission.REPEATED or Admission.ID_REUSED
  end
  -- The id is that of a deleted tenant of the same name, whose events are still being freed.
  if begun and begun.accepted <= deleted_at(tx, run, offer.owner) then return Admission.DRAINING end
  local earlier = run.known[offer.key]
  local digest = earlier == true and events.digest(offer.key, begun) or earlier.digest
  if digest ~= 0 and offer.digest ~= 0 and digest ~= offer.digest then return Admission.ID_REUSED end
  if not (begun and begun.state == EventState.INCOMPLETE) then return Admission.REPEATED end
end

-- For a day after a fresh start, a tenant that does not exist may be one that has yet to be made again.
local KEEP_ORPHANS_FOR = 24 * 3600 * 1000

local function is_orphan(tx, tenant)
  local key = tx.keys.prefix .. 'started_over'
  if call('EXISTS', key) == 0 then return false end
  call('PEXPIRE', key, KEEP_ORPHANS_FOR, 'NX')
  return tenant ~= constants.SYSTEM_TENANT and call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 0
end

local function admit(tx, run, offer)
  local tenant = offer.owner
  -- It was published for a tenant that has been deleted since, and is nothing to whoever has that name now.
  if offer.generation > 0 and offer.generation <= deleted_at(tx, run, tenant) then return Admission.UNMATCHED end
  local begun = run.known[offer.key] and events.header(offer.key)
  local refusal = judge_repeat(tx, run, offer, begun)
  if refusal then return refusal end
  if offer.remember_id and not (begun or offer.again) and not shares.has_room(tx, run.limits, tenant, 'ids') then
    return Admission.IDS_FULL
  end
  if tx.totals.numbered >= run.ceiling then return Admission.UNWITNESSED end
  if #offer.sids == 0 and is_orphan(tx, tenant) then return Admission.ORPHANED end
  local after = begun and events.last_sid(offer.key) or 0
  refusal = check_room(tx, run, offer, after)
  if refusal then return refusal end

  local deliveries = number_all(tx, run, offer, after, offer.more or begun)
  if begun then
    local cost = events.extend(offer.key, begun, state_after(offer), deliveries)
    usage.count_records(usage.of(tx, tenant), #deliveries, cost)
  elseif #deliveries > 0 then
    usage.count_records(usage.of(tx, tenant), #deliveries, store(tx, run, offer, deliveries))
  elseif not offer.more then
    store_unmatched(tx, run, offer)
  end
  -- What is left over from a deleted tenant must not use up the ids of the next with that name.
  local is_left_over = run.exists[tenant] == false and deleted_at(tx, run, tenant) > 0
  if offer.remember_id and not offer.more and not is_left_over then
    -- An earlier step of a wide event may have parked some of it.
    local which = (offer.is_parked or (begun and tx.archive)) and IdTable.PARKED or IdTable.RECENT
    ids.add(tx, ids.table(tx, which, tenant), offer.fingerprint, offer.digest)
  end
  return (begun or #deliveries > 0) and Admission.ACCEPTED or Admission.UNMATCHED
end

local function read_sids(recipients, all_sids)
  local sids = {}
  for at = 1, #recipients, Recipient.size do
    local sid = Recipient.unpack(recipients, at)
    append(sids, sid)
    append(all_sids, sid)
  end
  return sids
end

-- Also reads all that they need, with as few commands as it can.
local function read_offers(tx, run, args)
  local offers = {}
  local event_keys = {}
  local all_sids = {}
  local fingerprints = {}
  local last_recipients
  for i, raw in ipairs(args.offers) do
    local offer = Offer.decode(raw)
    offer.place = i
    if offer.accepted == 0 or offer.accepted > tx.now then offer.accepted = tx.now end
    offer.owner = args.tenants[offer.tenant + 1]
    offer.key = keys.of_event(tx, offer.hash)
    -- Most have the same as the one before.
    local recipients = string.sub(raw, Offer.size + 1)
    offer.sids = recipients == last_recipients and offers[i - 1].sids or read_sids(recipients, all_sids)
    last_recipients = recipients
    if offer.remember_id then append(list_of(fingerprints, offer.owner), offer.fingerprint) end
    offers[i] = offer
    event_keys[i] = offer.key
  end
  subscriptions.load(tx, all_sids)
  usage.load_all(tx)
  for tenant, its_own in pairs(fingerprints) do ids.prefetch(tx, tenant, its_own) end
  if call('EXISTS', unpack(event_keys)) > 0 then
    for _, key in ipairs(event_keys) do run.known[key] = call('EXISTS', key) == 1 end
  end
  return offers
end

-- Leases the new deliveries, which saves a script and a disk sync.
local function hand_over(tx, room)
  if room == '' or tx.paused_at or tx.phase ~= Phase.OPEN then return {} end
  records.flush(tx)
  local claim = lease.new_claim(room)
  lease.serve_loaded(tx, claim, #tx.loaded)
  return lease.finish(tx, claim)
end

return function(tx, args)
  local run = {
    limits = shares.limits(tx, args.limits),
    bodies = args.bodies,
    -- By key: true for an event that Redis has, and its offer for a new one. Then the keys and values of those.
    known = {},
    event_writes = {},
    -- The subscriptions that have no room for the present offer.
    full = {},
    -- By tenant: scores and members for its index, its unmatched events, whether it exists, and its last deletion.
    positions = {},
    unmatched = {},
    exists = {},
    deleted_at = {},
    skipped = 0,
    -- The most events that may have been numbered, given what RabbitMQ has been told.
    ceiling = args.ceiling,
    provenance = provenance.begin(tx, args),
  }
  -- By tenant, why its events must wait.
  local waiting = {}
  for i, version in ipairs(bulk('HMGET', tx.keys.versions, args.tenants)) do
    local tenant = args.tenants[i]
    local is_outdated = args.versions[i] ~= '' and args.versions[i] ~= (version or '0')
    if not provenance.may_number(tx, run.provenance, tenant) then
      waiting[tenant] = Admission.LATER
    elseif is_outdated and (args.checks[i] == '1' or tx.phase ~= Phase.OPEN) then
      waiting[tenant] = Admission.STALE
    elseif is_outdated then
      run.provenance.irregular[tenant] = true
    end
  end
  local admissions = {}
  for i, offer in ipairs(read_offers(tx, run, args)) do
    admissions[i] = waiting[offer.owner] or admit(tx, run, offer)
    if IS_REPEAT[admissions[i]] then run.provenance.irregular[offer.owner] = true end
    if MUST_WAIT[admissions[i]] then waiting[offer.owner] = admissions[i] end
  end
  bulk('MSET', nil, run.event_writes)
  for tenant, entries in pairs(run.positions) do bulk('ZADD', keys.of_tenant(tx, tenant, 'events'), entries) end
  for tenant, hashes in pairs(run.unmatched) do history.add_unmatched(tx, tenant, hashes) end
  ids.save(tx)
  for _, tenant in ipairs(args.tenants) do
    if tx.usages[tenant] and shares.has_many_ids(tx, run.limits, tenant) then ids.note_many(tx, tenant) end
  end
  if #run.event_writes == 0 then transaction.always_write(tx) end
  local reply = hand_over(tx, args.room)
  reply.admissions = admissions
  reply.skipped = run.skipped
  reply.withholds = run.provenance.withholds
  reply.ready = commit(tx)
  return reply
end

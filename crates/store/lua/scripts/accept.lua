-- Numbers events for their subscriptions.
local admit = require('lib.admission')
local commands = require('lib.commands')
local commit = require('lib.commit')
local ids = require('lib.ids')
local keys = require('lib.keys')
local lease = require('lib.lease')
local numbering = require('lib.numbering')
local provenance = require('lib.provenance')
local records = require('lib.records')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local transaction = require('lib.transaction')
local usage = require('lib.usage')
local Admission = require('codes.admission')
local Offer = require('layout.offer')
local Phase = require('codes.phase')
local Recipient = require('layout.recipient')
local Run = require('layout.run')

local call = redis.call
local append = commands.append

-- Adds its recipients and its events' keys to those that are `wanted`.
local function read_run(tx, args, raw, wanted)
  local run = Run.decode(raw)
  local offers_at = Run.size + run.recipients * Recipient.size + 1
  if run.accepted == 0 or run.accepted > tx.now then run.accepted = tx.now end
  run.owner = args.tenants[run.tenant + 1]
  run.sids = {}
  run.offers = {}
  for i = 1, run.recipients do
    run.sids[i] = Recipient.unpack(raw, Run.size + (i - 1) * Recipient.size + 1)
    append(wanted.sids, run.sids[i])
  end
  for i = 1, (#raw + 1 - offers_at) / Offer.size do
    local offer = Offer.decode(raw, offers_at + (i - 1) * Offer.size)
    offer.place = #wanted.keys + 1
    offer.body = args.bodies[offer.place]
    offer.key = keys.of_event(tx, offer.hash)
    wanted.keys[offer.place] = offer.key
    run.offers[i] = offer
  end
  return run
end

-- Also reads all that they need, with as few commands as it can.
local function read_runs(tx, intake, args)
  local runs = {}
  local wanted = { sids = {}, keys = {} }
  for i, raw in ipairs(args.runs) do runs[i] = read_run(tx, args, raw, wanted) end
  subscriptions.load(tx, wanted.sids)
  usage.load_all(tx)
  if call('EXISTS', unpack(wanted.keys)) > 0 then
    for _, key in ipairs(wanted.keys) do intake.stored[key] = call('EXISTS', key) == 1 end
  end
  return runs
end

local function check_routes(tx, intake, args)
  for i, version in ipairs(commands.bulk('HMGET', tx.keys.versions, args.tenants)) do
    local tenant = args.tenants[i]
    local is_outdated = args.versions[i] ~= '' and args.versions[i] ~= (version or '0')
    if not provenance.may_number(tx, intake.provenance, tenant) then
      intake.waiting[tenant] = Admission.LATER
    elseif is_outdated and (args.checks[i] == '1' or tx.phase ~= Phase.OPEN) then
      intake.waiting[tenant] = Admission.STALE
    elseif is_outdated then
      intake.provenance.irregular[tenant] = true
    end
  end
end

-- Leases the new deliveries, which saves a script and a disk sync.
local function hand_over(tx, intake, room)
  if room == '' or tx.paused_at or tx.phase ~= Phase.OPEN then return {} end
  records.flush(tx)
  local claim = lease.new_claim(room, intake.added, #intake.admissions)
  lease.serve_loaded(tx, claim, #tx.loaded)
  return lease.finish(tx, claim)
end

return function(tx, args)
  local intake = {
    limits = shares.limits(tx, args.limits),
    -- The most events that may have been numbered, given what RabbitMQ has been told.
    ceiling = args.ceiling,
    provenance = provenance.begin(tx, args),
    -- The keys of the offered events that Redis has.
    stored = {},
    -- By hash, the offers that this script stores. Then their keys and values.
    added = {},
    event_writes = {},
    -- The subscriptions that have no room for the present event.
    full = {},
    -- By tenant: why its events must wait, scores and members for its index, and its unmatched events.
    waiting = {},
    positions = {},
    unmatched = {},
    admissions = {},
    skipped = 0,
  }
  check_routes(tx, intake, args)
  for _, run in ipairs(read_runs(tx, intake, args)) do admit(tx, intake, run) end
  numbering.save(tx, intake)
  ids.save(tx)
  for _, tenant in ipairs(args.tenants) do
    if tx.usages[tenant] and shares.has_many_ids(tx, intake.limits, tenant) then ids.note_many(tx, tenant) end
  end
  if #intake.event_writes == 0 then transaction.always_write(tx) end
  local reply = hand_over(tx, intake, args.room)
  reply.admissions = intake.admissions
  reply.skipped = intake.skipped
  reply.withholds = intake.provenance.withholds
  reply.ready = commit(tx)
  return reply
end

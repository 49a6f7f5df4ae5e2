-- Decides what becomes of the events of a run: whether each is a repeat, must wait, or is numbered now.
local backlog = require('lib.backlog')
local commands = require('lib.commands')
local constants = require('constants')
local events = require('lib.events')
local ids = require('lib.ids')
local keys = require('lib.keys')
local numbering = require('lib.numbering')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local usage = require('lib.usage')
local Admission = require('codes.admission')
local Archived = require('codes.archived')
local EventState = require('codes.event_state')
local IdTable = require('codes.id_table')
local Phase = require('codes.phase')
local Status = require('codes.subscription_status')

local call = redis.call
local append = commands.append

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

-- For a day after a fresh start, a tenant that does not exist may be one that has yet to be made again.
local KEEP_ORPHANS_FOR = 24 * 3600 * 1000

local function is_orphan(tx, tenant)
  local key = tx.keys.prefix .. 'started_over'
  if call('EXISTS', key) == 0 then return false end
  call('PEXPIRE', key, KEEP_ORPHANS_FOR, 'NX')
  return tenant ~= constants.SYSTEM_TENANT and call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 0
end

-- The subscriptions that are to number an event which those up to the sid `after` have numbered already. Nil if one
-- of its recipients cannot be read.
local function find_takers(tx, run, after)
  local takers = {}
  for _, sid in ipairs(run.sids) do
    local s = tx.subs[sid]
    if tx.broken[sid] then return nil end
    if s and sid > after and s.status ~= Status.UNCONFIRMED and s.status ~= Status.DELETED then append(takers, s) end
  end
  return takers
end

local function needs_room(s)
  return s.status ~= Status.DISABLED and s.parked == 0 and not subscriptions.is_feed_only(s)
end

-- Returns why an event must not be numbered now, if so. Notes in `intake.full` which of its takers have no room.
local function check_room(tx, intake, takers)
  for _, s in ipairs(takers) do
    local verdict = needs_room(s) and backlog.verdict(tx, intake.limits, s)
    -- Nothing drains during a pause, and nothing may be skipped.
    if verdict and tx.paused_at then
      if not tx.archive then return Admission.AT_CAP end
      verdict = backlog.FULL
    end
    -- Nothing drains until the partition is open, so it is parked.
    if verdict == backlog.WAIT and (tx.phase == Phase.OPEN or not tx.archive) then return Admission.DRAINING end
    if verdict and intake.limits.hold and not tx.archive then return Admission.AT_CAP end
    intake.full[s] = verdict or nil
  end
end

-- Whether no limit lies within these new events, so that the first one's admission stands for them all.
local function fit_together(tx, intake, run, offers)
  local count = #offers
  if tx.totals.numbered + count > intake.ceiling then return false end
  if run.remember_id and not shares.has_room_for_ids(tx, intake.limits, run.owner, count) then return false end
  local bytes = numbering.size_of(offers)
  for _, sid in ipairs(run.sids) do
    local s = tx.subs[sid]
    if s and needs_room(s) and backlog.nears_limit(tx, intake.limits, s, count, bytes, #run.sids) then return false end
  end
  return true
end

local function remember_ids(tx, run, offers, takers, begun)
  -- An earlier step of a wide event may have parked some of it.
  local is_parked = begun and tx.archive
  for _, s in ipairs(takers) do is_parked = is_parked or s.parked > 0 end
  ids.add(tx, ids.table(tx, is_parked and IdTable.PARKED or IdTable.RECENT, run.owner), offers)
end

-- For events that are no repeats, and fit together. `begun` is the header of one that is to go on where it stopped.
local function admit(tx, intake, run, offers, begun)
  local tenant = run.owner
  if run.remember_id and not (begun or run.again) and not shares.has_room_for_ids(tx, intake.limits, tenant, 0) then
    return Admission.IDS_FULL
  end
  if tx.totals.numbered >= intake.ceiling then return Admission.UNWITNESSED end
  if #run.sids == 0 and is_orphan(tx, tenant) then return Admission.ORPHANED end
  local takers = find_takers(tx, run, begun and events.last_sid(offers[1].key) or 0)
  if not takers then return Admission.UNREADABLE end
  local refusal = check_room(tx, intake, takers)
  if refusal then return refusal end

  local is_matched = begun or #takers > 0
  if is_matched then
    numbering.number(tx, intake, run, offers, takers, begun)
  elseif not run.more and tenants.exists(tx, tenant) then
    numbering.keep_unmatched(tx, intake, run, offers)
  elseif tenants.deleted_at(tx, tenant) > 0 then
    -- What is left over from a deleted tenant must not use up the ids of the next with that name.
    return Admission.UNMATCHED
  end
  if run.remember_id and not run.more then remember_ids(tx, run, offers, takers, begun) end
  return is_matched and Admission.ACCEPTED or Admission.UNMATCHED
end

-- Whether its id has a key, or got one in this script.
local function is_known(intake, offer)
  return intake.stored[offer.key] or intake.added[offer.hash]
end

local function admit_known(tx, intake, run, offer)
  local begun = events.header(offer.key)
  -- The id is that of a deleted tenant of the same name, whose events are still being freed.
  if begun and begun.accepted <= tenants.deleted_at(tx, run.owner) then return Admission.DRAINING end
  local earlier = intake.added[offer.hash]
  local digest = earlier and earlier.digest or events.digest(offer.key, begun)
  if digest ~= 0 and offer.digest ~= 0 and digest ~= offer.digest then return Admission.ID_REUSED end
  if not (begun and begun.state == EventState.INCOMPLETE) then return Admission.REPEATED end
  return admit(tx, intake, run, { offer }, begun)
end

-- For one whose id is remembered with this digest. Nil if it is new after all.
local function judge_remembered(tx, run, offer, digest)
  if digest ~= ids.UNKNOWN_DIGEST then
    return digest == ids.short_digest(offer.digest) and Admission.REPEATED or Admission.ID_REUSED
  end
  -- Numbering it could make a repeat, and dropping it could lose an event.
  if not tx.archive or run.archived == Archived.AWAY then return Admission.ID_IN_DOUBT end
  return BY_ARCHIVE[run.archived]
end

-- For those whose ids Redis does not have. Nil if they are new.
local function judge_unknown(tx, run)
  local may_be_archived = run.again or run.late or (run.remember_id and usage.of(tx, run.owner).ids_in_archive > 0)
  return tx.archive and may_be_archived and BY_ARCHIVE[run.archived] or nil
end

local function admit_one(tx, intake, run, offer, digest)
  if is_known(intake, offer) then return admit_known(tx, intake, run, offer) end
  local refusal = judge_unknown(tx, run)
  if digest then refusal = judge_remembered(tx, run, offer, digest) end
  return refusal or admit(tx, intake, run, { offer })
end

local function are_all_new(tx, intake, run, remembered)
  for _, offer in ipairs(run.offers) do
    if is_known(intake, offer) then return false end
  end
  return not next(remembered) and not judge_unknown(tx, run)
end

-- Adds an admission for each event of the run to `intake.admissions`.
return function(tx, intake, run)
  local tenant = run.owner
  local remembered = run.remember_id and ids.recall(tx, tenant, run.offers) or {}
  local for_all = intake.waiting[tenant]
  if not for_all and run.generation > 0 and run.generation <= tenants.deleted_at(tx, tenant) then
    -- They were published for a tenant that has been deleted since, and are nothing to whoever has that name now.
    for_all = Admission.UNMATCHED
  elseif not for_all and are_all_new(tx, intake, run, remembered) and fit_together(tx, intake, run, run.offers) then
    for_all = admit(tx, intake, run, run.offers)
  end
  for _, offer in ipairs(run.offers) do
    local admission = for_all or intake.waiting[tenant]
      or admit_one(tx, intake, run, offer, remembered[offer.fingerprint])
    if IS_REPEAT[admission] then intake.provenance.irregular[tenant] = true end
    if MUST_WAIT[admission] then intake.waiting[tenant] = admission end
    intake.admissions[offer.place] = admission
  end
end

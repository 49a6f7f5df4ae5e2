-- Changes to a whole subscription, and the `_system` events that report them.
local commands = require('lib.commands')
local constants = require('constants')
local events = require('lib.events')
local facts = require('lib.facts')
local journal = require('lib.journal')
local keys = require('lib.keys')
local metering = require('lib.metering')
local outages = require('lib.outages')
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local replays = require('lib.replays')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local usage = require('lib.usage')
local Cause = require('codes.cause')
local Chore = require('codes.chore')
local DeliveryStatus = require('codes.delivery_status')
local FactKind = require('codes.fact_kind')
local JournalKind = require('codes.journal_kind')
local OnExhausted = require('codes.on_exhausted')
local Stage = require('codes.stage')
local Status = require('codes.subscription_status')
local Warning = require('codes.warning')

local M = {}

local call = redis.call

-- How many changes to a tenant's subscriptions are listed. A producer that is further behind reads them all.
M.CHANGES_KEPT = 1000

-- The part of a subscription's settings that is not sealed.
function M.settings(tx, s)
  local ok, settings = pcall(cjson.decode, call('HGET', tx.keys.subs, s.sid))
  return ok and type(settings) == 'table' and settings or {}
end

-- Writes them, or with nil removes them, and charges the difference.
function M.store_settings(tx, s, settings)
  local length = call('HSTRLEN', tx.keys.subs, s.sid)
  local before = length > 0 and policy.SUBSCRIPTION_COST + length or 0
  local cost = settings and policy.SUBSCRIPTION_COST + #settings or 0
  if settings and s.filter_failed > 0 and M.settings(tx, s).filter ~= cjson.decode(settings).filter then
    s.filter_failed = 0
    s.filter_error = ''
  end
  if settings then
    facts.set_field(tx, 'subs', s.sid, settings, { owner = s.tenant, cost = cost })
  else
    facts.remove_field(tx, 'subs', s.sid)
  end
  usage.charge(tx, s.tenant, 'settings', cost - before)
  s.is_fact = true
  s.is_edited = true
end

-- Written by the script that makes the change, so it is as durable. The system tenant's own subscriptions report
-- nothing, so reports cannot loop.
function M.report(tx, s, kind, data)
  if s.tenant == constants.SYSTEM_TENANT then return end
  data.tenant = s.tenant
  data.subscription_id = s.id
  local serial = call('HINCRBY', tx.keys.meta, 'outbox_serial', 1)
  local entry = serial .. ' ' .. kind .. ' ' .. cjson.encode(data)
  call('ZADD', tx.keys.outbox, serial, entry)
  usage.charge(tx, s.tenant, 'reports', policy.REPORT_COST + #entry)
end

function M.set_status(tx, s, status)
  s.status = status
  s.changed = tx.now
  s.is_fact = true
  s.is_edited = true
  if status ~= Status.ACTIVE and status ~= Status.PAUSED then replays.cancel_all(tx, s) end
end

function M.skip_backlog(s)
  s.skip_to = s.last
  if s.pending > 0 then s.chore = Chore.SKIP end
end

function M.disable(tx, s, reason)
  if s.status == Status.DISABLED or s.status == Status.DELETED then return end
  M.set_status(tx, s, Status.DISABLED)
  pacing.close_breaker(s)
  M.skip_backlog(s)
  M.report(tx, s, 'subscription.disabled', { reason = reason })
  if reason ~= 'requested' then outages.raise(tx, s, Stage.DISABLED) end
end

-- Its owner says that the endpoint is fixed, so what was learnt about it no longer holds, and no retry need wait.
function M.start_afresh(tx, s)
  pacing.reset(s)
  s.warning = Warning.NONE
  if s.waiting == 0 or s.chore == Chore.SKIP then return end
  s.released_through = 0
  if not queue.release_step(tx, s, records.STRETCH) then s.chore = Chore.RELEASE end
end

function M.resume(tx, s)
  if s.status ~= Status.ACTIVE then M.set_status(tx, s, Status.ACTIVE) end
  M.start_afresh(tx, s)
end

-- Makes every producer's copy of its tenant's subscriptions stale, and tells them which one to read again.
function M.note_change(tx, s)
  local version = M.outdate_routes(tx, s.tenant)
  local changes = keys.of_tenant(tx, s.tenant, 'changes')
  local added = call('ZADD', changes, version, s.sid)
  local removed = call('ZREMRANGEBYRANK', changes, 0, -M.CHANGES_KEPT - 1)
  usage.charge(tx, s.tenant, 'settings', (added - removed) * policy.CHANGE_COST)
end

function M.note_success(tx, s, successes)
  if outages.note_success(tx, s) or s.opened > 0 then
    M.report(tx, s, 'subscription.recovered', { pending = subscriptions.outstanding(s) - s.failed })
  end
  pacing.close_breaker(s)
  s.failing_since = 0
  s.failing_for = 0
  s.last_ok = tx.now
  s.last_error = ''
  if s.window_was_used then s.window = policy.window_after_success(s.window, s.max_in_flight, successes) end
end

-- Returns the new version.
function M.outdate_routes(tx, tenant)
  local version = call('HINCRBY', tx.keys.meta, 'version_serial', 1)
  call('HSET', tx.keys.versions, tenant, version)
  return version
end

-- Takes it out of sight at once. What it holds is freed by a chore.
function M.delete(tx, s, reason)
  if s.status == Status.DELETED then return end
  local settings = M.settings(tx, s)
  M.report(tx, s, 'subscription.deleted', { reason = reason })
  M.set_status(tx, s, Status.DELETED)
  pacing.close_breaker(s)
  s.chore = Chore.PURGE
  commands.bulk('HDEL', tx.keys.unique, settings.unique or {})
  call('HDEL', tx.keys.ids, s.id)
  M.store_settings(tx, s, nil)
  call('ZREM', keys.of_tenant(tx, s.tenant, 'tenant'), s.sid)
  M.note_change(tx, s)
  -- Its tenant's outage may be over now, which the next letter finds out.
  if s.is_in_outage then outages.raise(tx, s, Stage.FAILING) end
  tenants.forget_if_empty(tx, s.tenant)
  facts.note(tx, FactKind.REMOVED, 'state', s.sid, '')
  if s.has_holes then facts.remove(tx, 'holes:' .. s.sid) end
  journal.add(tx, JournalKind.SUBSCRIPTION_DELETED, s.id)
end

function M.fail(tx, s, r, reason)
  local counts = metering.of(tx, s.tenant)
  if r.cause ~= Cause.REPLAY then counts.failed = counts.failed + 1 end
  queue.finish(tx, s, { r }, DeliveryStatus.FAILED)
  s.failed = s.failed + 1
  s.has_counted = true
  local event = events.info(tx, r.event)
  M.report(tx, s, 'delivery.failed', { increment_id = r.n, event_id = event.id, type = event.kind, error = reason })
end

-- What follows a spent schedule, if nothing has succeeded since it began.
function M.exhausted(tx, s, began)
  if s.last_ok >= began then return end
  if s.on_exhausted == OnExhausted.DISABLE then M.disable(tx, s, 'exhausted') end
  if s.on_exhausted == OnExhausted.DELETE then M.delete(tx, s, 'exhausted') end
end

function M.issue_notice(tx, s, notice)
  s.notice = notice
  s.is_fact = true
  s.notice_issued = math.max(tx.now, s.notice_issued + 1)
  s.notice_due = tx.now
  s.notice_tries = 0
end

return M

-- Changes to a whole subscription, and the `_system` events that report them.
local commands = require('lib.commands')
local constants = require('constants')
local events = require('lib.events')
local keys = require('lib.keys')
local pacing = require('lib.pacing')
local queue = require('lib.queue')
local Chore = require('codes.chore')
local DeliveryStatus = require('codes.delivery_status')
local OnExhausted = require('codes.on_exhausted')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call

-- The part of a subscription's settings that is not sealed.
function M.settings(tx, s)
  if not s.settings then
    local ok, settings = pcall(cjson.decode, call('HGET', tx.keys.subs, s.sid))
    s.settings = ok and type(settings) == 'table' and settings or {}
  end
  return s.settings
end

-- Written by the script that makes the change, so it is as durable. The system tenant's own subscriptions report
-- nothing, so reports cannot loop.
function M.report(tx, s, kind, data)
  if s.tenant == constants.SYSTEM_TENANT then return end
  data.tenant, data.subscription_id = s.tenant, M.settings(tx, s).id
  local serial = call('HINCRBY', tx.keys.meta, 'outbox_serial', 1)
  call('ZADD', tx.keys.outbox, serial, serial .. ' ' .. kind .. ' ' .. cjson.encode(data))
end

function M.begin_chore(tx, s, chore)
  s.chore = chore
  call('SADD', tx.keys.chores, s.sid)
end

function M.set_status(tx, s, status)
  s.status, s.changed = status, tx.now
end

function M.disable(tx, s, reason)
  if s.status == Status.DISABLED or s.status == Status.DELETED then return end
  M.set_status(tx, s, Status.DISABLED)
  pacing.close_breaker(s)
  if s.pending > 0 then M.begin_chore(tx, s, Chore.SKIP) end
  M.report(tx, s, 'subscription.disabled', { reason = reason })
end

-- Makes every producer's copy of a tenant's subscriptions stale.
function M.bump_version(tx, tenant)
  call('HSET', tx.keys.versions, tenant, call('HINCRBY', tx.keys.meta, 'version_serial', 1))
end

function M.forget_tenant_if_empty(tx, tenant)
  if call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 1 then return end
  call('HDEL', tx.keys.versions, tenant)
  if call('EXISTS', keys.of_tenant(tx, tenant, 'keys')) == 0 then call('ZREM', tx.keys.tenants, tenant) end
end

-- Takes it out of sight at once. What it holds is freed by a chore.
function M.delete(tx, s, reason)
  if s.status == Status.DELETED then return end
  local settings = M.settings(tx, s)
  M.report(tx, s, 'subscription.deleted', { reason = reason })
  M.set_status(tx, s, Status.DELETED)
  pacing.close_breaker(s)
  M.begin_chore(tx, s, Chore.PURGE)
  commands.bulk('HDEL', tx.keys.unique, settings.unique or {})
  call('HDEL', tx.keys.ids, settings.id or '')
  call('HDEL', tx.keys.subs, s.sid)
  call('ZREM', keys.of_tenant(tx, s.tenant, 'tenant'), s.sid)
  M.bump_version(tx, s.tenant)
  M.forget_tenant_if_empty(tx, s.tenant)
end

function M.fail(tx, s, r, cause)
  queue.finish(tx, s, r, DeliveryStatus.FAILED)
  local event = events.info(tx, r.event)
  M.report(tx, s, 'delivery.failed', { increment_id = r.n, event_id = event.id, type = event.kind, error = cause })
end

-- What follows a spent schedule, if nothing has succeeded since it began.
function M.exhausted(tx, s, began)
  if s.last_ok >= began then return end
  if s.on_exhausted == OnExhausted.DISABLE then M.disable(tx, s, 'exhausted') end
  if s.on_exhausted == OnExhausted.DELETE then M.delete(tx, s, 'exhausted') end
end

function M.issue_notice(tx, s, notice)
  s.notice, s.notice_issued, s.notice_due, s.notice_tries = notice, math.max(tx.now, s.notice_issued + 1), tx.now, 0
end

return M

-- Changes to a whole subscription, and the `_system` events that report them.
--@include moves

local DISABLE, DELETE = 1, 2

-- The part of a subscription's record that is not sealed.
local function record_of(s)
  if not s.record then
    local ok, record = pcall(cjson.decode, call('HGET', P .. 'subs', s.sid))
    s.record = ok and type(record) == 'table' and record or {}
  end
  return s.record
end

-- Written by the script that makes the change, so it is as durable. The system tenant's own
-- subscriptions report nothing, so reports cannot loop.
local function report(s, kind, data)
  if s.tenant == '_system' then return end
  data.tenant, data.subscription_id = s.tenant, record_of(s).id
  local serial = call('HINCRBY', KEYS[1], 'outbox_serial', 1)
  call('ZADD', P .. 'outbox', serial, serial .. ' ' .. kind .. ' ' .. cjson.encode(data))
end

local function begin_chore(s, chore)
  s.chore = chore
  call('SADD', P .. 'chores', s.sid)
end

local function set_status(s, status)
  s.status, s.changed = status, now
end

local function disable(s, reason)
  if s.status == DISABLED or s.status == DELETED then return end
  set_status(s, DISABLED)
  close_breaker(s)
  if s.pending > 0 then begin_chore(s, SKIP) end
  report(s, 'subscription.disabled', { reason = reason })
end

-- Makes every producer's copy of a tenant's subscriptions stale.
local function bump_version(tenant)
  call('HSET', P .. 'versions', tenant, call('HINCRBY', KEYS[1], 'version_serial', 1))
end

local function forget_tenant_if_empty(tenant)
  if call('EXISTS', P .. 'tenant:' .. tenant) == 1 then return end
  call('HDEL', P .. 'versions', tenant)
  if call('EXISTS', P .. 'keys:' .. tenant) == 0 then call('ZREM', P .. 'tenants', tenant) end
end

-- Takes it out of sight at once. What it holds is freed by a chore.
local function delete(s, reason)
  if s.status == DELETED then return end
  local record = record_of(s)
  report(s, 'subscription.deleted', { reason = reason })
  set_status(s, DELETED)
  close_breaker(s)
  begin_chore(s, PURGE)
  bulk('HDEL', P .. 'unique', record.unique or {})
  call('HDEL', P .. 'ids', record.id or '')
  call('HDEL', P .. 'subs', s.sid)
  call('ZREM', P .. 'tenant:' .. s.tenant, s.sid)
  bump_version(s.tenant)
  forget_tenant_if_empty(s.tenant)
end

local function fail(s, r, cause)
  finish(s, r, FAILED)
  local ok, id, kind = pcall(unpack_bytes, '>Bc0Bc0', call('GETRANGE', event_key(r.event), 15, 527))
  if not ok then id, kind = nil, nil end
  report(s, 'delivery.failed', { increment_id = r.n, event_id = id, type = kind, error = cause })
end

-- What follows a spent schedule, if nothing has succeeded since it began.
local function exhausted(s, began)
  if s.last_ok >= began then return end
  if s.on_exhausted == DISABLE then disable(s, 'exhausted') end
  if s.on_exhausted == DELETE then delete(s, 'exhausted') end
end

local function issue_notice(s, notice)
  s.notice, s.notice_issued, s.notice_due, s.notice_tries = notice, max(now, s.notice_issued + 1), now, 0
end

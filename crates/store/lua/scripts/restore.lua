-- Writes a page of facts from the archive, with all that follows from them. Pending deliveries come back later.
local ids = require('lib.ids')
local items = require('lib.items')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local outages = require('lib.outages')
local phases = require('lib.phases')
local policy = require('lib.policy')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Fact = require('layout.fact')
local Kind = require('codes.fact_kind')
local Progress = require('layout.progress')
local State = require('layout.state')
local Status = require('codes.subscription_status')

local call = redis.call
local max = math.max

-- The fields of a subscription's state that mean anything without its deliveries.
local LASTING = {
  'status', 'changed', 'version', 'max_in_flight', 'ordered', 'rate', 'batch_events', 'batch_bytes', 'batch_wait',
  'timeout', 'retry_span', 'on_exhausted', 'notice', 'notice_issued', 'notice_due', 'notice_tries', 'replays',
  'replay_left', 'traceable_from', 'has_holes', 'failed', 'erased_away', 'undone', 'last_error', 'failing_since',
  'failing_for', 'paused_at', 'paused_head', 'warning', 'is_in_outage',
}

-- Format 2 copied counters ahead of the deliveries, so they may include some that are now to be settled again.
local function limit_counters(s)
  local settled = s.last - s.restore_left
  s.failed = math.min(s.failed, settled)
  s.undone = max(s.undone, s.sent + s.failed - settled)
end

local function restore_subscription(tx, sid, old, progress)
  local s = subscriptions.create(tx, sid, old.tenant, old.id)
  for _, name in ipairs(LASTING) do s[name] = old[name] end
  for _, name in ipairs({ 'last', 'sent', 'last_sent', 'expired' }) do s[name] = max(old[name], progress[name]) end
  if progress.has_counts then s.failed = progress.failed end
  s.window = policy.FIRST_WINDOW
  -- Its whole log is in the archive.
  s.bottom = s.last
  s.trimmed = s.last
  s.restore_left = progress.pending
  s.restore_next = progress.pending > 0 and progress.first_pending or 0
  s.restore_last = s.last
  limit_counters(s)
  -- One that has been resumed may have replayed what it had skipped.
  s.skip_to = s.status == Status.DISABLED and s.last or s.status == Status.UNCONFIRMED and old.skip_to or 0
  call('HSET', tx.keys.ids, s.id, sid)
  call('ZADD', keys.of_tenant(tx, s.tenant, 'tenant'), sid, sid)
  usage.charge(tx, s.tenant, 'settings', s.replays * policy.REPLAY_COST)
  lifecycle.note_change(tx, s)
  if s.failing_since > 0 then outages.watch(tx, s) end
end

local function index_settings(tx, sid)
  local settings = lifecycle.settings(tx, { sid = sid })
  for _, text in ipairs(settings.unique or {}) do call('HSET', tx.keys.unique, text, sid) end
end

local function restore(tx, fact, value, progress)
  local key = tx.keys.prefix .. fact.key
  local lifetime = fact.expires > 0 and fact.expires - tx.now or 0
  if fact.kind == Kind.ITEM then return items.put(tx, items.list_named(tx, fact.owner), fact.key, value, lifetime) end
  if fact.kind == Kind.STATE then
    return restore_subscription(tx, tonumber(fact.field), State.widen(value), Progress.decode(progress))
  end
  if fact.kind == Kind.STRING then call('SET', key, value) end
  if fact.kind == Kind.FIELD then call('HSET', key, fact.field, value) end
  if fact.kind == Kind.MEMBER then call('ZADD', key, value, fact.field) end
  if lifetime > 0 then call('PEXPIRE', key, lifetime) end
  if key == tx.keys.subs then index_settings(tx, fact.field) end
  local name = string.match(fact.key, '^alias:(.*)') or string.match(fact.key, '^fences:(.*)')
  if name then lifecycle.outdate_routes(tx, name) end
  if fact.owner ~= '' then
    usage.charge(tx, fact.owner, 'settings', fact.cost)
    call('ZADD', tx.keys.tenants, 0, fact.owner)
    ids.leave_to_archive(tx, fact.owner, tx.now)
  end
end

return function(tx, args)
  phases.require_lock(tx.keys.recoverer, args.token)
  for i, raw in ipairs(args.facts) do
    local fact = Fact.decode(raw)
    if fact.expires == 0 or fact.expires > tx.now then
      restore(tx, fact, string.sub(raw, #raw - fact.length + 1), args.progress[i])
    end
  end
end

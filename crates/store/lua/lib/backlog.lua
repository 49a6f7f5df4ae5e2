-- Whether a backlog may grow. `limits` come from `lib.shares`. What replays made pending counts against none of
-- them, so a replay never displaces live events.
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local usage = require('lib.usage')
local Status = require('codes.subscription_status')

local M = {}

M.FULL = 'full'
M.WAIT = 'wait'

-- Of the pool, the least backlog at which attempts are kept in brief.
local LEAST_BEFORE_BRIEF = 1 / 150

-- Whether it has a backlog through its own or its endpoint's fault, and not for want of a deliverer.
local function lags(s, now)
  if s.status ~= Status.ACTIVE or s.opened > 0 then return true end
  if s.pending == 0 then return false end
  if s.failing_for > policy.LAG then return true end
  if s.rate > 0 and policy.is_too_slow(s.pending, s.rate, s.batch_events) then return true end
  if s.ready > 0 or now - s.fresh_since <= policy.LAG then return false end
  if now - s.last_active > policy.LAG then return true end
  local pace = policy.requests_a_second(pacing.window(s), s.latency)
  return now >= s.excused_until and policy.is_too_slow(s.pending, pace, s.batch_events)
end

-- A deliverer cannot shrink such a backlog, however well the latest attempts have gone.
local function is_mostly_retries(s)
  return s.failure_share > 0 and s.replay_bytes == 0 and s.waiting * 2 > s.pending
end

-- Whether so many more events, of `size` in all, could bring it or its tenant to a limit. Each is for `width`
-- subscriptions.
function M.nears_limit(tx, limits, s, count, size, width)
  local used = usage.of(tx, s.tenant)
  local bytes = size + count * policy.DELIVERY_OVERHEAD
  local backlog = usage.backlog(used) + policy.backlog(math.huge, bytes * width, count * width)
  return s.bytes - s.replay_bytes + bytes >= limits.subscription
    or used.bytes - used.replay_bytes + bytes * width >= limits.tenant
    or backlog - used.replay_bytes >= limits.lagging_share
end

-- Nil if the subscription has room for one more delivery. Otherwise it is FULL if it lags, and the delivery is parked
-- or skipped; for one that keeps up, it is worth a WAIT.
function M.verdict(tx, limits, s)
  if not M.nears_limit(tx, limits, s, 0, 0, 0) then return nil end
  local used = usage.of(tx, s.tenant)
  local own = s.bytes - s.replay_bytes
  local backlog = usage.backlog(used) - used.replay_bytes
  local is_at_cap = own >= limits.subscription
  local tenant_is_at_cap = used.bytes - used.replay_bytes >= limits.tenant
  -- Parking and stopping lose nothing, so there is no need to ask whose fault it is.
  if is_at_cap and (tx.archive or limits.hold) then return M.FULL end
  if lags(s, tx.now) or (tenant_is_at_cap and s.pending > 0 and s.failing_since > 0) then return M.FULL end
  if not is_at_cap and (backlog < limits.share or own < limits.allowance) then return nil end
  if is_mostly_retries(s) then return M.FULL end
  local will_shrink = s.pending > 0 or redis.call('EXISTS', tx.keys.ready_ahead, tx.keys.ready) > 0
  return will_shrink and M.WAIT or M.FULL
end

-- Attempts give way well before events would.
function M.keeps_attempts_brief(tx, limits, s)
  local for_tenant = math.max(math.min(limits.lagging_share, limits.tenant) / 2, limits.pool * LEAST_BEFORE_BRIEF)
  return s.bytes >= limits.subscription / 2 or usage.backlog(usage.of(tx, s.tenant)) >= for_tenant
end

-- `stretch` lets a replay that has just been asked for go ahead of one that has filled the usual room.
function M.has_replay_room(tx, limits, s, stretch)
  local replaying = usage.of(tx, s.tenant).replay_bytes
  -- One that is sending may go beyond the usual room one at a time, so that paused replays cannot hold it up for ever.
  if s.replay_bytes == 0 and s.status == Status.ACTIVE then return replaying < math.min(limits.tenant, limits.share) end
  return s.replay_bytes <= stretch * policy.replay_room(limits.subscription)
    and replaying < stretch * policy.replay_room(math.min(limits.tenant, limits.lagging_share))
end

return M

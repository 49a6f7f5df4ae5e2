-- Whether a backlog may grow. `limits` is a `Limits`. What replays made pending counts against none of them, so a
-- replay never displaces live events.
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local usage = require('lib.usage')
local Status = require('codes.subscription_status')

local M = {}

M.SKIP, M.WAIT = 'skip', 'wait'

-- Whether it has a backlog through its own or its endpoint's fault, and not for want of a deliverer.
local function lags(s, now)
  if s.pending == 0 then return false end
  if s.status ~= Status.ACTIVE or s.opened > 0 then return true end
  if s.failing_for > policy.LAG then return true end
  if s.rate > 0 and policy.is_too_slow(s.pending, s.rate, s.batch_events) then return true end
  if s.ready > 0 or now - s.fresh_since <= policy.LAG then return false end
  if now - s.last_active > policy.LAG then return true end
  local pace = policy.requests_a_second(pacing.window(s), s.latency)
  return now >= s.excused_until and policy.is_too_slow(s.pending, pace, s.batch_events)
end

-- Nil if the subscription has room for one more delivery. Otherwise, what is to become of it: one that lags skips it,
-- and for one that keeps up it is worth waiting.
function M.verdict(tx, limits, s)
  local own, used = s.bytes - s.replay_bytes, usage.of(tx, s.tenant)
  if own >= limits.subscription then return M.SKIP end
  local backlog = usage.backlog(used) - used.replay_bytes
  local tenant_is_full = used.bytes - used.replay_bytes >= limits.tenant
  if backlog < limits.lagging_share and not tenant_is_full then return nil end
  if lags(s, tx.now) or (tenant_is_full and s.pending > 0 and s.failing_since > 0) then return M.SKIP end
  if backlog < limits.share or own < limits.allowance then return nil end
  return (s.pending > 0 or redis.call('EXISTS', tx.keys.ready) == 1) and M.WAIT or M.SKIP
end

-- Attempts give way well before events would.
function M.keeps_attempts_brief(tx, limits, s)
  return s.bytes >= limits.subscription / 2 or usage.backlog(usage.of(tx, s.tenant)) >= limits.brief_attempts
end

-- `stretch` lets a replay that has just been asked for go ahead of one that has filled the usual room.
function M.has_replay_room(tx, limits, s, stretch)
  local tenant_limit = math.min(limits.tenant, limits.lagging_share)
  -- One at a time always goes, so that no replay waits for ever behind its tenant's others.
  return s.replay_bytes == 0 or s.replay_bytes <= stretch * policy.replay_room(limits.subscription)
    and usage.of(tx, s.tenant).replay_bytes <= stretch * policy.replay_room(tenant_limit)
end

return M

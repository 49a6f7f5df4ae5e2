#!lua flags=allow-oom
-- One bounded step of work that is too large for the script that called for it.
--
-- ARGV[2]  the subscription's sid; without it, any that has a chore
-- Result: how many chores are left; for one subscription, whether its own is
--@include lifecycle
--@include forget
--@include find

local STEP = 250

-- Turns a disabled or unsubscribed subscription's backlog into history.
local function skip_step(s)
  local first = numbers_of(call('ZRANGE', own(s, 'waiting'), 0, STEP - 1))
  for _, r in ipairs(take_waiting(s, first)) do finish(s, r, SKIPPED) end
  if #first == STEP then return false end
  for _, r in ipairs(peek_fresh(s, STEP)) do
    take_fresh(s, r)
    finish(s, r, SKIPPED)
  end
  return s.fresh == 0
end

-- Frees what a deleted subscription held.
local function purge_step(s)
  local found, gave_up = find(s, ANY, 1, s.last, 1, STEP)
  for _, r in ipairs(found) do forget(r) end
  free_forgotten()
  s.bottom = gave_up or (#found == STEP and found[STEP].n or s.last)
  if s.bottom < s.last then return false end
  for _, kind in ipairs({ 'due', 'waiting', 'failed', 'skipped', 'gone', 'batches' }) do
    call('UNLINK', own(s, kind))
  end
  return true
end

-- The breaker spends no attempts, but a delivery's schedule keeps running: from its first attempt, or
-- from when the breaker began to hold it.
local function schedule_began(s, r)
  return max(r.started, r.accepted, s.changed, r.tries == 0 and s.opened or 0)
end

-- Fails the deliveries whose whole schedule has passed behind an open breaker.
local function sweep_step(s)
  if s.opened == 0 or s.status ~= ACTIVE then return true end
  local cause = 'the endpoint was down for the whole retry schedule: ' .. s.last_error
  local failed, latest = 0, 0
  local function give_up(r)
    failed, latest = failed + 1, max(latest, schedule_began(s, r))
    if r.attempts == '' then add_attempt(r, pack('>I6I2I4s', now, 0, 0, 'not sent: ' .. cause)) end
    fail(s, r, cause)
  end
  local due = numbers_of(call('ZRANGE', own(s, 'due'), '-inf', now, 'BYSCORE', 'LIMIT', 0, STEP / 2))
  for _, first in ipairs(load_records(s, due)) do
    if first and failed < STEP and schedule_began(s, first) + s.span <= now then
      for _, r in ipairs(take_waiting(s, (batch_members(s, first.n)))) do give_up(r) end
    end
  end
  local cursor = s.cursor
  for _, r in ipairs(peek_fresh(s, STEP / 2)) do
    if schedule_began(s, r) + s.span > now then break end
    take_fresh(s, r)
    give_up(r)
  end
  if failed > 0 then exhausted(s, latest) end
  return failed == 0 and s.cursor == cursor
end

local STEPS = { [SKIP] = skip_step, [PURGE] = purge_step, [SWEEP] = sweep_step }

local sid = tonumber(ARGV[2] or call('SRANDMEMBER', P .. 'chores') or 0)
load_subs({ sid })
local s = subs[sid]
if s and s.status == DELETED then
  local usage = usage_of(s)
  usage.bytes, s.bytes, s.pending, s.fresh, s.waiting = usage.bytes - s.bytes, 0, 0, 0, 0
end
if s and s.chore ~= NO_CHORE then
  local chore = s.chore
  -- A step may call for another chore, which then replaces this one.
  if STEPS[chore](s) and s.chore == chore then s.chore = NO_CHORE end
end
local unfinished = s and s.chore ~= NO_CHORE
if not unfinished then call('SREM', P .. 'chores', sid) end
commit()
return reply(ARGV[2] and (unfinished and 1 or 0) or call('SCARD', P .. 'chores'))

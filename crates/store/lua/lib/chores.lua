-- Takes one bounded step of a change to all of a subscription's deliveries, which was too large for the script that
-- called for it.
local commands = require('lib.commands')
local forgetting = require('lib.forgetting')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local pause = require('lib.pause')
local queue = require('lib.queue')
local records = require('lib.records')
local search = require('lib.search')
local trimming = require('lib.trimming')
local usage = require('lib.usage')
local Attempt = require('layout.attempt')
local Chore = require('codes.chore')
local DeliveryStatus = require('codes.delivery_status')
local Status = require('codes.subscription_status')

local call = redis.call
local to_numbers = commands.to_numbers
local max = math.max

local STEP = 250

-- Each step returns true once its chore is done.
local steps = {}

-- Turns a disabled or unsubscribed subscription's backlog into history.
steps[Chore.SKIP] = function(tx, s)
  local first = to_numbers(call('ZRANGE', keys.of_subscription(tx, s, 'waiting'), 0, records.STRETCH - 1))
  queue.finish(tx, s, queue.take_waiting(tx, s, first), DeliveryStatus.SKIPPED)
  if #first == records.STRETCH then return false end
  for _, r in ipairs(queue.peek_fresh(tx, s, STEP)) do
    queue.take_fresh(s, r)
    queue.finish(tx, s, { r }, DeliveryStatus.SKIPPED)
  end
  return s.fresh == 0
end

-- Frees what a deleted subscription held.
steps[Chore.PURGE] = function(tx, s)
  local found, gave_up = search(tx, s, { low = 1, high = s.last, step = 1, limit = STEP })
  forgetting.records(tx, s.tenant, found)
  s.bottom = gave_up or (#found == STEP and found[STEP].n or s.last)
  if s.bottom < s.last then return false end
  for _, kind in ipairs({ 'due', 'waiting', 'failed', 'skipped', 'erased', 'gone', 'batches' }) do
    call('UNLINK', keys.of_subscription(tx, s, kind))
  end
  s.parked = 0
  s.parked_holes = 0
  s.restore_next = 0
  s.restore_left = 0
  trimming.reindex(tx, s.tenant)
  return true
end

steps[Chore.RELEASE] = function(tx, s) return queue.release_step(tx, s, records.STRETCH) end

-- The breaker spends no attempts, but a delivery's schedule keeps running: from its first attempt, or from when the
-- breaker began to hold it.
local function schedule_began(tx, s, r)
  return pause.counting_from(tx, max(r.started, r.accepted, s.changed, r.tries == 0 and s.opened or 0))
end

-- Fails the deliveries whose whole schedule has passed behind an open breaker.
steps[Chore.SWEEP] = function(tx, s)
  if s.opened == 0 or s.status ~= Status.ACTIVE or tx.paused_at then return true end
  local now = tx.now
  local cause = 'the endpoint was down for the whole retry schedule: ' .. s.last_error
  local failed = 0
  local latest = 0
  local not_sent = Attempt.encode({ at = now, error = 'not sent: ' .. cause })
  local function give_up(r)
    failed = failed + 1
    latest = max(latest, schedule_began(tx, s, r))
    if r.attempts == '' then queue.add_attempt(tx, s, r, not_sent, 1) end
    lifecycle.fail(tx, s, r, cause)
  end
  local due = call('ZRANGE', keys.of_subscription(tx, s, 'due'), '-inf', now, 'BYSCORE', 'LIMIT', 0, records.STRETCH)
  for _, first in ipairs(records.by_numbers(tx, s, to_numbers(due))) do
    if first and failed < STEP and schedule_began(tx, s, first) + s.retry_span <= now then
      for _, r in ipairs(queue.take_waiting(tx, s, (records.batch(tx, s, first.n)))) do give_up(r) end
    end
  end
  local cursor = s.cursor
  for _, r in ipairs(queue.peek_fresh(tx, s, STEP / 2)) do
    if schedule_began(tx, s, r) + s.retry_span > now then break end
    queue.take_fresh(s, r)
    give_up(r)
  end
  if failed > 0 then lifecycle.exhausted(tx, s, latest) end
  return failed == 0 and s.cursor == cursor
end

-- A chore always moves.
return function(tx, s)
  local chore = s.chore
  if s.status == Status.DELETED then
    usage.clear_pending(tx, s)
    s.fresh = 0
    s.waiting = 0
  end
  -- A step may call for another chore, which then replaces this one.
  if steps[chore](tx, s) and s.chore == chore then s.chore = Chore.NONE end
  return true
end

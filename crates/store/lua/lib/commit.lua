-- Writes back what a script changed, with one command for each key, and puts each subscription where it will next
-- be looked for: a line of those that are ready, `timers`, or the `agenda` of background work.
local commands = require('lib.commands')
local facts = require('lib.facts')
local history = require('lib.history')
local journal = require('lib.journal')
local listings = require('lib.listings')
local metering = require('lib.metering')
local pacing = require('lib.pacing')
local pause = require('lib.pause')
local policy = require('lib.policy')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Chore = require('codes.chore')
local FactKind = require('codes.fact_kind')
local State = require('layout.state')
local Status = require('codes.subscription_status')
local Totals = require('layout.totals')

local call = redis.call
local bulk = commands.bulk
local append = commands.append
local max = math.max

local function tidy(tx, s)
  if s.fresh == 0 then
    s.cursor = subscriptions.last_unparked(s)
    s.fresh_bytes = 0
  end
  if s.parked == 0 and s.restore_next == 0 then s.erased_away = 0 end
  if s.pending == 0 then
    s.overflowed = false
    -- Records that could not be read leave their charges behind.
    if s.bytes ~= 0 or s.replay_bytes ~= 0 then usage.clear_pending(tx, s) end
    -- With no backlog to protect, the next delivery follows its own schedule.
    if s.opened > 0 and s.parked + s.restore_left == 0 then pacing.close_breaker(s) end
  end
end

local function plan_work(tx, s)
  local has_work = s.chore ~= Chore.NONE or s.replays > 0 or subscriptions.wants_parked(s)
    or subscriptions.wants_restored(s)
  if has_work and s.next_step then
    call('ZADD', tx.keys.agenda, s.next_step, s.sid)
  elseif has_work then
    call('ZADD', tx.keys.agenda, 'LT', tx.now, s.sid)
  elseif s.next_step then
    call('ZREM', tx.keys.agenda, s.sid)
  end
end

-- A tenant with no more than this pending joins a line that is served first, so that it does not wait behind all the
-- subscriptions of a busy one. It is soon served, so it holds no one up for long.
local FEW_PENDING = 16

local function schedule(tx, s, ready, ahead, timers)
  local now = tx.now
  local at = pacing.next_request(tx, s)
  if s.status == Status.PAUSED then at = max(now + 1, pause.counting_from(tx, s.changed) + policy.LONGEST_PAUSE) end
  if not at then return end
  at = max(at, s.crowded_until or 0)
  if at > now then
    -- A timer is only ever brought forward. One that fires early costs a look and is set again.
    if s.wake == 0 or at < s.wake then
      s.wake = at
      append(timers, at, s.sid)
    end
  elseif s.ready == 0 then
    s.ready = now
    append(usage.of(tx, s.tenant).pending <= FEW_PENDING and ahead or ready, s.sid)
  end
end

local function save_subscriptions(tx)
  local keys = tx.keys
  local states = {}
  local ready = {}
  local ahead = {}
  local timers = {}
  local troubled = {}
  local recovered = {}
  for _, s in ipairs(tx.loaded) do
    tidy(tx, s)
    plan_work(tx, s)
    schedule(tx, s, ready, ahead, timers)
    subscriptions.count(tx.totals, s, 1)
    if s.status == Status.DELETED and s.chore == Chore.NONE and s.leased == 0 then
      call('HDEL', keys.state, s.sid)
      call('ZREM', keys.timers, s.sid)
      call('ZREM', keys.watched, s.sid)
    else
      local raw = State.encode(s)
      if raw ~= s.stored then append(states, s.sid, raw) end
    end
    if subscriptions.in_trouble(s) then
      append(troubled, subscriptions.trouble_score(s), s.sid)
    elseif s.was_in_trouble then
      append(recovered, s.sid)
    end
  end
  bulk('HSET', keys.state, states)
  bulk('RPUSH', keys.ready, ready)
  bulk('RPUSH', keys.ready_ahead, ahead)
  bulk('ZADD', keys.timers, timers)
  bulk('ZADD', keys.trouble, troubled)
  bulk('ZREM', keys.trouble, recovered)
  return tx.paused_at and 0 or #ready + #ahead
end

local function note_facts(tx)
  for _, s in ipairs(tx.loaded) do
    listings.update(tx, s)
    if s.is_fact and s.status ~= Status.DELETED then facts.note(tx, FactKind.STATE, 'state', s.sid, State.encode(s)) end
  end
  local serial = journal.flush(tx)
  for _, s in ipairs(tx.loaded) do
    if s.is_edited and tx.archive then usage.of(tx, s.tenant).unsafe_serial = serial end
  end
end

-- Returns how many subscriptions became ready.
return function(tx)
  records.flush(tx)
  metering.save(tx)
  journal.add_counters(tx)
  note_facts(tx)
  history.save(tx)
  local became_ready = save_subscriptions(tx)
  usage.save(tx)
  local raw = Totals.encode(tx.totals)
  if raw ~= tx.stored_totals then call('HSET', tx.keys.meta, 'totals', raw) end
  return became_ready
end

-- Records what became of leased requests.
local backlog = require('lib.backlog')
local commands = require('lib.commands')
local constants = require('constants')
local events = require('lib.events')
local lifecycle = require('lib.lifecycle')
local metering = require('lib.metering')
local outages = require('lib.outages')
local pacing = require('lib.pacing')
local pause = require('lib.pause')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Attempt = require('layout.attempt')
local Chore = require('codes.chore')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local Disposition = require('codes.disposition')
local Health = require('codes.endpoint_health')
local Lease = require('layout.lease')
local Outcome = require('layout.outcome')
local Status = require('codes.subscription_status')

local bulk = commands.bulk

local function deliver(tx, s, members)
  local now = tx.now
  local totals = tx.totals
  for i = 1, #members do
    totals.lateness = totals.lateness + now - members[i].accepted
    queue.finish(tx, s, members[i], DeliveryStatus.DELIVERED)
  end
  totals.delivered = totals.delivered + #members
  s.sent = s.sent + #members
  s.last_sent = now
end

-- What a failure says about the endpoint.
local function judge_endpoint(tx, s, members, outcome)
  if outcome.health == Health.TIMED_OUT then s.window = policy.window_after_timeout(s.window, s.max_in_flight) end
  if outcome.health == Health.ANSWERED then
    pacing.close_breaker(s)
  elseif s.opened == 0 and policy.counts_towards_breaker(members[1].tries == 0, s.ordered, s.pending, #members) then
    s.failures_in_a_row = s.failures_in_a_row + 1
    if s.failures_in_a_row >= policy.FAILURES_TO_OPEN then
      s.opened = tx.now
      pacing.plan_probe(s, tx.now, outcome.retry_after)
    end
  end
end

-- A probe that fails spends no attempt.
local function fail_probe(tx, s, members, outcome)
  s.probes = s.probes + 1
  pacing.plan_probe(s, tx.now, outcome.retry_after)
  queue.requeue(tx, s, members, tx.now + outcome.retry_after)
  if s.probes >= policy.PROBES_BEFORE_GIVING_UP and s.chore == Chore.NONE then s.chore = Chore.SWEEP end
end

local function fail_attempt(tx, s, members, outcome, attempt)
  judge_endpoint(tx, s, members, outcome)
  for _, r in ipairs(members) do
    if r.tries == 0 then r.started = attempt.at end
    r.tries = math.min(Delivery.highest.tries, r.tries + 1)
  end
  if outcome.disposition == Disposition.RETRY then return queue.requeue(tx, s, members, tx.now + outcome.delay) end
  for _, r in ipairs(members) do lifecycle.fail(tx, s, r, attempt.error) end
  if outcome.disposition == Disposition.EXHAUSTED then lifecycle.exhausted(tx, s, members[1].started) end
  if outcome.disposition == Disposition.GONE then lifecycle.disable(tx, s, 'gone') end
end

local function settle_notice(tx, s, outcome)
  if s.status ~= Status.UNCONFIRMED then return end
  s.last_error = Attempt.decode(outcome.attempt).error
  if s.notice_due > 0 then return end -- a newer notice was issued meanwhile
  s.notice_tries = s.notice_tries + 1
  s.is_fact = true
  if outcome.disposition == Disposition.RETRY then s.notice_due = tx.now + outcome.delay end
end

local function count_failing_time(tx, s, first, disable_after)
  if s.failing_since == 0 then
    s.failing_since = tx.now
    outages.watch(tx, s)
  else
    local since = pause.counting_from(tx, s.last_sent)
    local planned = math.max(first.tries > 0 and first.time or 0, s.probe_at) - since
    s.failing_for = s.failing_for + policy.failing_time(math.max(0, tx.now - since), planned, disable_after)
  end
end

-- An erasure finds its deliveries by their event's list, and an event from format 1 has none.
local function skip_erased(tx, s, members)
  for _, r in ipairs(members) do r.erased = r.erased or events.is_erased(tx, r.event) end
  queue.requeue(tx, s, members, tx.now)
end

-- A replay starts a schedule that has spent no attempt.
local function attempt_for(r, packed)
  if r.tries > 0 or r.started == 0 then return packed end
  local attempt = Attempt.decode(packed)
  attempt.status_code = attempt.status_code + constants.MANUAL_ATTEMPT
  return Attempt.encode(attempt)
end

-- A response to a batch may quote any of its members.
local function unless_erased(members, packed)
  for i = 1, #members do
    if members[i].erased then
      local attempt = Attempt.decode(packed)
      attempt.response = ''
      return Attempt.encode(attempt)
    end
  end
  return packed
end

local function settle_one(tx, s, outcome, first, args)
  local _, number, _, is_probe = Lease.unpack(outcome.lease)
  s.window_was_used = s.window_was_used or policy.window_in_use(s.window, s.leased)
  local members = queue.end_lease(tx, s, number, first)
  if outcome.disposition == Disposition.UNSENT then return queue.hand_back(tx, s, number, members) end
  if outcome.disposition == Disposition.ERASED then return skip_erased(tx, s, members) end
  if number == 0 then return settle_notice(tx, s, outcome) end
  if #members == 0 then return end
  s.latency = outcome.duration
  local delivered = outcome.disposition == Disposition.DELIVERED
  s.failure_share, s.attempts_averaged = policy.failure_share(s.failure_share, s.attempts_averaged, not delivered)
  local brief = not delivered and backlog.keeps_attempts_brief(tx, shares.limits(tx, args.limits), s)
  metering.count_attempt(tx, s, members, delivered)
  local kept = unless_erased(members, outcome.attempt)
  for i = 1, #members do queue.add_attempt(tx, s, members[i], attempt_for(members[i], kept), #members, brief) end
  -- An answer to a request that was sent under old settings says nothing about the new ones.
  local outdated = outcome.version ~= s.version
  if delivered then
    deliver(tx, s, members)
    return outdated or lifecycle.note_success(tx, s)
  end
  tx.totals.failures = tx.totals.failures + #members
  if outdated then return queue.requeue(tx, s, members, tx.now) end

  local attempt = Attempt.decode(outcome.attempt)
  count_failing_time(tx, s, members[1], args.disable_after)
  s.last_sent = tx.now
  s.last_error = attempt.error
  if is_probe and s.opened > 0 and outcome.health ~= Health.ANSWERED then
    fail_probe(tx, s, members, outcome)
  else
    fail_attempt(tx, s, members, outcome, attempt)
  end
  if s.failing_for >= args.disable_after then lifecycle.disable(tx, s, 'failing') end
end

-- An outcome whose lease is no longer there is late or repeated, and changes nothing.
-- `args` are those of `poll`.
return function(tx, args)
  local packed = args.outcomes
  if #packed == 0 then return end
  local outcomes = {}
  local leases = {}
  local sids = {}
  local first_keys = {}
  for i = 1, #packed do
    local outcome = Outcome.decode(packed[i])
    local sid, n = Lease.unpack(outcome.lease)
    outcomes[i] = outcome
    leases[i] = outcome.lease
    sids[i] = sid
    first_keys[i] = DeliveryKey.pack(sid, n)
  end
  local held = bulk('ZMSCORE', tx.keys.leases, leases)
  subscriptions.load(tx, sids)
  usage.load_all(tx)
  local firsts = records.by_keys(tx, first_keys)
  for i = 1, #outcomes do
    local s = tx.subs[sids[i]]
    if held[i] and s then settle_one(tx, s, outcomes[i], firsts[i], args) end
  end
  bulk('ZREM', tx.keys.leases, leases)
end

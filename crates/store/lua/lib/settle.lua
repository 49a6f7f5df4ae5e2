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
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Attempt = require('layout.attempt')
local Chore = require('codes.chore')
local Delivery = require('layout.delivery')
local DeliveryStatus = require('codes.delivery_status')
local Disposition = require('codes.disposition')
local Health = require('codes.endpoint_health')
local Lease = require('layout.lease')
local Outcome = require('layout.outcome')
local Status = require('codes.subscription_status')

local bulk = commands.bulk
local append = commands.append
local DELIVERED = Disposition.DELIVERED

local function deliver(tx, s, members)
  local now = tx.now
  local totals = tx.totals
  for i = 1, #members do totals.lateness = totals.lateness + now - members[i].accepted end
  queue.finish(tx, s, members, DeliveryStatus.DELIVERED)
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

local function add_attempt(tx, s, members, outcome, brief)
  local kept = unless_erased(members, outcome.attempt)
  local has_failed = outcome.disposition ~= DELIVERED
  s.latency = outcome.duration
  s.failure_share, s.attempts_averaged = policy.failure_share(s.failure_share, s.attempts_averaged, has_failed)
  for i = 1, #members do queue.add_attempt(tx, s, members[i], attempt_for(members[i], kept), #members, brief) end
end

local function settle_run(tx, s, run, args)
  local outcome = run.outcomes[1]
  s.window_was_used = s.window_was_used or policy.window_in_use(s.window, s.leased)
  local members, requests = queue.end_leases(tx, s, run.numbers)
  if outcome.disposition == Disposition.UNSENT then return queue.hand_back(tx, s, run.numbers[1], members) end
  if outcome.disposition == Disposition.ERASED then return skip_erased(tx, s, members) end
  if run.numbers[1] == 0 then return settle_notice(tx, s, outcome) end
  if #members == 0 then return end
  local delivered = outcome.disposition == DELIVERED
  local brief = not delivered and backlog.keeps_attempts_brief(tx, shares.limits(tx, args.limits), s)
  metering.count_attempt(tx, s, members, delivered)
  s.has_counted = true
  for i = 1, #requests do add_attempt(tx, s, requests[i], run.outcomes[i], brief) end
  -- An answer to a request that was sent under old settings says nothing about the new ones.
  local outdated = outcome.version ~= s.version
  if delivered then
    deliver(tx, s, members)
    return outdated or lifecycle.note_success(tx, s, #requests)
  end
  tx.totals.failures = tx.totals.failures + #members
  if outdated then return queue.requeue(tx, s, members, tx.now) end

  local attempt = Attempt.decode(outcome.attempt)
  local _, _, _, is_probe = Lease.unpack(outcome.lease)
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

-- A subscription's successes in a row, under the same settings, are one run. Any other outcome is a run by itself.
local function group_into_runs(outcomes, held)
  local runs = {}
  local open = {}
  for i = 1, #outcomes do
    local outcome = outcomes[i]
    local sid, n = Lease.unpack(outcome.lease)
    local is_success = outcome.disposition == DELIVERED and n > 0
    local run = open[sid]
    if held[i] and is_success and run and run.outcomes[1].version == outcome.version then
      append(run.numbers, n)
      append(run.outcomes, outcome)
    elseif held[i] then
      append(runs, { sid = sid, numbers = { n }, outcomes = { outcome } })
      open[sid] = is_success and runs[#runs]
    end
  end
  return runs
end

-- An outcome whose lease is no longer there is late or repeated, and changes nothing.
-- `args` are those of `poll`.
return function(tx, args)
  local outcomes = {}
  local leases = {}
  for i = 1, #args.outcomes do
    outcomes[i] = Outcome.decode(args.outcomes[i])
    leases[i] = outcomes[i].lease
  end
  local runs = group_into_runs(outcomes, bulk('ZMSCORE', tx.keys.leases, leases))
  local sids = {}
  for i = 1, #runs do sids[i] = runs[i].sid end
  subscriptions.load(tx, sids)
  usage.load_all(tx)
  for _, run in ipairs(runs) do
    if tx.subs[run.sid] then settle_run(tx, tx.subs[run.sid], run, args) end
  end
  bulk('ZREM', tx.keys.leases, leases)
end

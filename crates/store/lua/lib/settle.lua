-- Records what became of leased requests.
--@include lifecycle

local SUCCESS, RETRY, SPENT, FATAL, GONE, UNSENT = 0, 1, 2, 3, 4, 5
local ANSWERED, TIMED_OUT = 0, 2

local function note_success(s, delivered, was_full)
  if s.opened > 0 then report(s, 'subscription.recovered', { pending = s.pending }) end
  close_breaker(s)
  s.failing_since, s.last_ok, s.last_sent, s.last_error, s.sent = 0, now, now, '', s.sent + delivered
  -- A window that is not used proves nothing, and would let an endpoint that hangs later take more.
  if was_full and s.window < s.max_in_flight then s.window = s.window + 1 end
end

local function note_failure(s, members, outcome)
  if s.failing_since == 0 then s.failing_since = now end
  if outcome.sign == TIMED_OUT then s.window = max(1, floor(min(s.window, s.max_in_flight) / 2)) end
  if outcome.sign == ANSWERED then
    close_breaker(s)
  elseif s.opened == 0 then
    -- Retries of a few deliveries, or of the one at the head of an order, say nothing about the rest.
    local backlog = s.ordered == 0 and s.pending >= BREAKER_RUN * #members
    if members[1].tries == 0 or backlog then s.run = s.run + 1 end
    if s.run >= BREAKER_RUN then
      s.opened = now
      plan_probe(s, outcome.retry_after)
    end
  end
end

-- A probe that fails spends no attempt. After two, one of each kind, overdue deliveries are given up.
local function settle_probe(s, members, outcome)
  s.probes = s.probes + 1
  plan_probe(s, outcome.retry_after)
  requeue(s, members, now + outcome.retry_after)
  if s.probes >= 2 and s.chore == NO_CHORE then begin_chore(s, SWEEP) end
end

local function settle_failure(s, members, outcome, at, cause)
  note_failure(s, members, outcome)
  for _, r in ipairs(members) do
    if r.tries == 0 then r.started = at end
    r.tries = min(255, r.tries + 1)
  end
  if outcome.verdict == RETRY then return requeue(s, members, now + outcome.delay) end
  for _, r in ipairs(members) do fail(s, r, cause) end
  if outcome.verdict == SPENT then exhausted(s, members[1].started) end
  if outcome.verdict == GONE then disable(s, 'gone') end
end

local function settle_notice(s, outcome, cause)
  if s.status ~= UNCONFIRMED or outcome.verdict == UNSENT then return end
  s.last_error = cause
  if s.notice_due > 0 then return end -- a newer notice was issued meanwhile
  s.notice_tries = s.notice_tries + 1
  if outcome.verdict == RETRY then s.notice_due = now + outcome.delay end
end

-- A lease that ends with nothing sent costs no attempt.
local function hand_back(s, n, members)
  if n == 0 and s.status == UNCONFIRMED then s.notice_due = now end
  requeue(s, members, now)
end

local function settle_one(s, n, probe, first, outcome, disable_after)
  s.was_full = s.was_full or s.leased * 2 >= s.window
  local members = end_lease(s, n, first)
  if outcome.verdict == UNSENT then return hand_back(s, n, members) end
  local at, _, _, cause = unpack_bytes('>I6I2I4s', outcome.attempt)
  if n == 0 then return settle_notice(s, outcome, cause) end
  if #members == 0 then return end
  for i = 1, #members do add_attempt(members[i], outcome.attempt) end
  if outcome.verdict == SUCCESS then
    for i = 1, #members do
      totals.lateness = totals.lateness + now - members[i].accepted
      finish(s, members[i], DELIVERED)
    end
    totals.delivered = totals.delivered + #members
    return note_success(s, #members, s.was_full)
  end
  totals.failures = totals.failures + #members
  s.last_sent, s.last_error = now, cause
  if probe and s.opened > 0 and outcome.sign ~= ANSWERED then
    settle_probe(s, members, outcome)
  else
    settle_failure(s, members, outcome, at, cause)
  end
  if s.failing_since > 0 and now - s.failing_since >= disable_after then disable(s, 'failing') end
end

-- Each of ARGV[from..] is: lease (19), verdict (1), sign (1), delay (4), Retry-After (4), attempt.
-- One whose lease is no longer there is late or repeated, and changes nothing.
local function settle(from, disable_after)
  local leases, fields, sids = {}, {}, {}
  for i = 1, #ARGV - from + 1 do
    leases[i], fields[i] = string.sub(ARGV[from + i - 1], 1, 19), string.sub(ARGV[from + i - 1], 1, 10)
    sids[i] = unpack_bytes('>I4', leases[i])
  end
  local held = bulk('ZMSCORE', P .. 'leases', leases)
  load_subs(sids)
  local firsts, outcome = load_fields(fields), {}
  for i = 1, #leases do
    local s, raw = subs[sids[i]], ARGV[from + i - 1]
    if held[i] and s then
      local _, n, probe = read_lease(leases[i])
      outcome.verdict, outcome.sign, outcome.delay, outcome.retry_after = unpack_bytes('>BBI4I4', raw, 20)
      outcome.attempt = string.sub(raw, 30)
      settle_one(s, n, probe, firsts[i], outcome, disable_after)
    end
  end
  bulk('ZREM', P .. 'leases', leases)
end

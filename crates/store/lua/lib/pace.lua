-- When, and how much, a subscription may send: its window, breaker, rate, order and batches.
--@include state

local FIRST_WINDOW = 4
local BREAKER_RUN = 5
local FIRST_PROBE_GAP, PROBE_GROWTH, LONGEST_PROBE_GAP = 1000, 1.5, 300000

local function window_of(s)
  if s.ordered == 1 or s.opened > 0 then return 1 end
  return min(s.window, s.max_in_flight)
end

-- A quarter of a second's worth: enough to cover the scheduler's delay, and gentle on the receiver.
local function tokens_of(s)
  return min(max(1, s.rate / 4), s.tokens + max(0, now - s.refilled) * s.rate / 1000)
end

-- How many more requests may start now.
local function room_of(s)
  local room = window_of(s) - s.leased
  if s.rate > 0 then room = min(room, floor(tokens_of(s))) end
  return room
end

local function spend_rate(s, requests)
  if s.rate > 0 then s.tokens, s.refilled = tokens_of(s) - requests, now end
end

-- When fresh deliveries may go: at once, unless a batch is still filling.
local function fresh_due(s)
  if s.fresh == 0 then return nil end
  if s.fresh < s.batch_events and s.fresh_bytes < s.batch_bytes then return s.fresh_since + s.batch_wait end
  return now
end

local function waiting_due(s)
  if s.waiting == 0 then
    s.next_due = 0
    return nil
  end
  if s.due_changed then
    s.due_changed = false
    if s.ordered == 1 then
      local first = call('ZRANGE', own(s, 'waiting'), 0, 0)[1]
      s.next_due = first and tonumber(call('ZSCORE', own(s, 'due'), first)) or now
    else
      s.next_due = tonumber(call('ZRANGE', own(s, 'due'), 0, 0, 'WITHSCORES')[2]) or now
    end
  end
  return s.next_due
end

-- When its next request may start, and what it waits for. Nil if time alone will not bring one.
local function next_request(s)
  local retry = waiting_due(s)
  if s.status == UNCONFIRMED then
    return s.leased == 0 and s.notice_due > 0 and s.notice_due or nil, 'unconfirmed'
  end
  if s.status ~= ACTIVE or s.chore == SKIP then return nil end
  if s.leased >= window_of(s) then return nil, s.opened > 0 and 'breaker' or 'window' end
  local at, why = fresh_due(s), 'batch'
  if retry and (s.ordered == 1 or not at or retry < at) then
    at, why = retry, s.ordered == 1 and 'order' or 'retry'
  end
  if not at then return nil end
  if s.opened > 0 and s.probe_at > at then at, why = s.probe_at, 'breaker' end
  if s.rate > 0 then
    local short = 1 - tokens_of(s)
    local refill = now + math.ceil(short * 1000 / s.rate)
    if short > 0 and refill > at then at, why = refill, 'rate' end
  end
  return at, why
end

local function close_breaker(s)
  s.run, s.opened, s.probes, s.probe_at = 0, 0, 0, 0
end

local function plan_probe(s, at_least)
  s.probe_at = now + max(at_least, floor(min(LONGEST_PROBE_GAP, FIRST_PROBE_GAP * PROBE_GROWTH ^ min(s.probes, 30))))
end

-- Forgets what was learnt about the endpoint.
local function start_afresh(s)
  close_breaker(s)
  s.window, s.failing_since = FIRST_WINDOW, 0
end

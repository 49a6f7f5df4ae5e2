-- When, and how much, a subscription may send: its window, breaker, rate, order and batches.
local commands = require('lib.commands')
local keys = require('lib.keys')
local policy = require('lib.policy')
local replays = require('lib.replays')
local Chore = require('codes.chore')
local Hold = require('codes.hold')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call
local min = math.min
local max = math.max
local floor = math.floor

function M.window(s)
  if s.ordered or s.opened > 0 then return 1 end
  return min(s.window, s.max_in_flight)
end

local function tokens(s, now)
  return policy.tokens(s.rate, s.tokens, now - s.refilled)
end

-- How many more requests may start now.
function M.room(s, now)
  local room = M.window(s) - s.leased
  if s.rate > 0 then room = min(room, floor(tokens(s, now))) end
  return room
end

function M.spend_rate(s, now, requests)
  if s.rate > 0 then
    s.tokens = tokens(s, now) - requests
    s.refilled = now
  end
end

-- In order, what a replay has yet to reach comes first, unless it waits for these very deliveries to drain.
local function waits_for_replay(s)
  return s.ordered and s.replays > 0 and s.replay_bytes == 0
end

-- What came back after a rebuild is waiting too, and may lie beyond the replay's cursor.
local function would_overtake_replay(tx, s)
  local job = s.ordered and s.replays > 0 and replays.find(tx, s, '')
  return job and replays.comes_next(tx, s, job)
end

-- The last number that may go fresh: it is safe to show, and in order it overtakes no replay.
function M.last_to_send(tx, s)
  local job = s.ordered and s.replays > 0 and replays.find(tx, s, '')
  return min(s.is_withholding and s.safe_last or math.huge, job and job.next - 1 or math.huge)
end

-- When fresh deliveries may go: at once, unless a batch is still filling.
function M.fresh_due(tx, s)
  if s.fresh == 0 or waits_for_replay(s) then return nil end
  if s.ordered and (s.waiting > 0 or s.restore_next > 0) then return nil end
  if s.cursor >= M.last_to_send(tx, s) then return nil end
  if s.fresh < s.batch_events and s.fresh_bytes < s.batch_bytes then return s.fresh_since + s.batch_wait end
  return tx.now
end

-- When the next waiting delivery may go.
function M.waiting_due(tx, s)
  if s.waiting == 0 then
    s.next_due = 0
    return nil
  end
  if s.due_changed then
    s.due_changed = false
    local due = keys.of_subscription(tx, s, 'due')
    local score
    if s.ordered then
      local first = call('ZRANGE', keys.of_subscription(tx, s, 'waiting'), 0, 0)[1]
      score = first and call('ZSCORE', due, first)
    else
      score = commands.first_score(due)
    end
    s.next_due = score and tonumber(score) or tx.now
  end
  return not (waits_for_replay(s) or would_overtake_replay(tx, s)) and s.next_due or nil
end

-- When its next request may start, and what it waits for. Nil if time alone will not bring one.
function M.next_request(tx, s)
  local now = tx.now
  local retry = M.waiting_due(tx, s)
  if s.status == Status.UNCONFIRMED then
    return s.leased == 0 and s.notice_due > 0 and s.notice_due or nil, Hold.UNCONFIRMED
  end
  if s.status ~= Status.ACTIVE or s.chore == Chore.SKIP then return nil end
  if s.leased >= M.window(s) then return nil, s.opened > 0 and Hold.BREAKER or Hold.WINDOW end
  local at = M.fresh_due(tx, s)
  local why = Hold.BATCH
  if retry and (not at or retry < at) then
    at = retry
    why = s.ordered and Hold.ORDER or Hold.RETRY
  end
  if not at then return nil end
  if s.opened > 0 and s.probe_at > at then
    at = s.probe_at
    why = Hold.BREAKER
  end
  if s.rate > 0 then
    local wait = policy.time_to_next_token(s.rate, tokens(s, now))
    if wait > 0 and now + wait > at then
      at = now + wait
      why = Hold.RATE
    end
  end
  return at, why
end

function M.close_breaker(s)
  s.failures_in_a_row = 0
  s.opened = 0
  s.probes = 0
  s.probe_at = 0
end

function M.plan_probe(s, now, at_least)
  s.probe_at = now + max(at_least, policy.probe_gap(s.probes))
end

function M.probe_now(s, now)
  if s.opened > 0 then s.probe_at = now end
end

-- Forgets what was learnt about the endpoint.
function M.reset(s)
  M.close_breaker(s)
  s.window = policy.FIRST_WINDOW
  s.failing_since = 0
  s.failing_for = 0
end

return M

-- Replays under way. Each is a field of `replays:<sid>`, with its cursor.
local facts = require('lib.facts')
local keys = require('lib.keys')
local policy = require('lib.policy')
local queue = require('lib.queue')
local statuses = require('lib.statuses')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')
local ReplayJob = require('layout.replay_job')

local M = {}

local call = redis.call

M.MOST_AT_ONCE = 100

local function count_replays(tx, s, count)
  s.replays = s.replays + count
  s.is_fact = true
  usage.charge(tx, s.tenant, 'settings', count * policy.REPLAY_COST)
end

function M.add(tx, s, token, raw)
  if call('HEXISTS', keys.of_subscription(tx, s, 'replays'), token) == 1 then return end
  facts.set_field(tx, 'replays:' .. s.sid, token, raw)
  count_replays(tx, s, 1)
  s.replay_left = s.replay_left + ReplayJob.decode(raw).left
end

-- What is parked and still to be skipped stays pending, if a new replay would only send it again.
function M.spare_parked(s, job)
  if job.high < s.skip_to or job.kind ~= '' or not statuses.admit(job, DeliveryStatus.SKIPPED) then return end
  local skip_to = math.min(s.skip_to, math.max(0, job.next - 1))
  local spared = s.skip_to - math.max(skip_to, subscriptions.last_unparked(s))
  job.left = math.max(0, job.left - math.max(0, spared))
  s.skip_to = skip_to
end

-- The last number that a replay may deal with just now. What it is to send again may have yet to be skipped.
function M.reach(s, job)
  local high = job.high
  if not statuses.admit(job, DeliveryStatus.SKIPPED) then return high end
  local unparked = subscriptions.last_unparked(s)
  if s.parked > 0 and math.max(unparked + 1, job.next) <= s.skip_to then high = math.min(high, unparked) end
  if s.restore_next > 0 and math.max(s.restore_next, job.next) <= s.skip_to then
    high = math.min(high, s.restore_next - 1)
  end
  return high
end

-- The replay with this token; without one, that with the lowest numbers left. Returns it with its token.
function M.find(tx, s, token)
  local key = keys.of_subscription(tx, s, 'replays')
  local fields = token ~= '' and { token, call('HGET', key, token) } or call('HGETALL', key)
  local lowest, its_token
  for i = 1, #fields, 2 do
    local job = fields[i + 1] and ReplayJob.widen(fields[i + 1])
    if job and (not lowest or job.next < lowest.next) then
      lowest = job
      its_token = fields[i]
    end
  end
  return lowest, its_token
end

-- Moves a replay's cursor past `through`, after it made `count` deliveries pending. True if that ends it.
function M.advance(tx, s, job, token, through, count)
  local key = 'replays:' .. s.sid
  local done = through >= job.high
  -- It may take more than were counted, such as those then in flight. It must not look finished before it is.
  local progress = done and job.left or math.min(count, math.max(0, job.left - 1))
  local has_moved = through >= job.next
  job.next = through + 1
  job.left = job.left - progress
  s.replay_left = s.replay_left - progress
  if done then
    count_replays(tx, s, -facts.remove_field(tx, key, token))
  elseif has_moved then
    facts.set_field(tx, key, token, ReplayJob.encode(job))
    s.is_fact = true
  end
  return done
end

function M.cancel_all(tx, s)
  if s.replays == 0 then return end
  facts.remove(tx, 'replays:' .. s.sid)
  count_replays(tx, s, -s.replays)
  s.replay_left = 0
end

-- For a pending delivery.
function M.is_waiting(tx, s, r)
  return r.n <= s.cursor and call('ZSCORE', keys.of_subscription(tx, s, 'waiting'), queue.member(r.n))
end

-- Whether it is ordered, and would overtake this replay with whatever it sent next.
function M.comes_next(tx, s, job)
  return s.ordered and call('ZCOUNT', keys.of_subscription(tx, s, 'waiting'), '-inf', '(' .. job.next) == 0
end

-- A delivery that is fresh or in flight is on its way already.
function M.would_send(tx, s, r)
  return not r.erased and (r.status ~= DeliveryStatus.PENDING or M.is_waiting(tx, s, r))
end

return M

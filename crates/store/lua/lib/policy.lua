-- The rules that must be applied atomically with the state that they judge. Every function here is pure.
local M = {}

local min = math.min
local max = math.max
local floor = math.floor
local ceil = math.ceil

-- The window: how many requests a subscription may have in flight.

M.FIRST_WINDOW = 4

-- A window that is not used proves nothing, and would let an endpoint that hangs later take more.
function M.window_in_use(window, leased)
  return leased * 2 >= window
end

function M.window_after_success(window, limit, successes)
  return max(window, min(limit, window + successes))
end

function M.window_after_timeout(window, limit)
  return max(1, floor(min(window, limit) / 2))
end

-- The circuit breaker.

M.FAILURES_TO_OPEN = 5
-- Probes take turns between a retry and a new delivery, so after two both kinds have failed.
M.PROBES_BEFORE_GIVING_UP = 2
local FIRST_PROBE_GAP = 1000
local PROBE_GROWTH = 1.5
local LONGEST_PROBE_GAP = 5 * 60 * 1000

function M.probe_gap(failed_probes)
  return floor(min(LONGEST_PROBE_GAP, FIRST_PROBE_GAP * PROBE_GROWTH ^ failed_probes))
end

function M.probe_with_fresh(failed_probes)
  return failed_probes % 2 == 1
end

-- Retries of a few deliveries, or of the one at the head of an order, say nothing about the rest.
function M.counts_towards_breaker(first_attempt, ordered, pending, request_size)
  return first_attempt or (not ordered and pending >= M.FAILURES_TO_OPEN * request_size)
end

-- The rate limit: a token bucket.

-- Enough to cover the scheduler's delay, and gentle on the receiver.
local BURST_SECONDS = 0.25

function M.tokens(rate, tokens, elapsed)
  return min(max(1, rate * BURST_SECONDS), tokens + max(0, elapsed) * rate / 1000)
end

function M.time_to_next_token(rate, tokens)
  return ceil((1 - tokens) * 1000 / rate)
end

-- A tenant's slots come in tiers, so that its hanging endpoints cannot crowd out its healthy ones. A subscription's
-- first request may use them all. These are the shares for its further ones.

local RESPONSIVE_SHARE = 5 / 6
local SILENT_SHARE = 1 / 3
-- The same, of its bytes in flight.
M.FURTHER_BYTES_SHARE = 1 / 2
local LEAST_SILENCE = 1000
local SILENCE_PER_TIMEOUT = 1 / 4

function M.is_responsive(since_success, timeout)
  return since_success < max(LEAST_SILENCE, timeout * SILENCE_PER_TIMEOUT)
end

function M.slot_share(responsive, deliverer_nearly_full)
  if responsive then return RESPONSIVE_SHARE end
  return deliverer_nearly_full and 0 or SILENT_SHARE
end

function M.slots_left(cap, used, share, is_first_request)
  local left = floor(cap * share) - used
  return is_first_request and used < cap and max(1, left) or left
end

-- Spread by sid, so that a tenant's subscriptions do not all come back at once.
local CROWDED_PAUSE = 250

function M.crowded_pause(sid)
  return CROWDED_PAUSE + sid % CROWDED_PAUSE
end

-- The recent share of failures: an average over about this many attempts.

local AVERAGED = 200
local FEWEST_TO_JUDGE = 5
local WORRYING_SHARE = 1 / 10
M.MOST_AVERAGED = AVERAGED

-- Returns the new share, and how many attempts it is over.
function M.failure_share(share, averaged, failed)
  averaged = min(AVERAGED, averaged + 1)
  return share + ((failed and 1 or 0) - share) / averaged, averaged
end

function M.fails_often(share, averaged)
  return averaged >= FEWEST_TO_JUDGE and share >= WORRYING_SHARE
end

-- Giving up on an endpoint.

M.LONGEST_PAUSE = 30 * 24 * 3600 * 1000
local LONGEST_UNPLANNED_GAP = 3600 * 1000
local UNPLANNED_GAPS_TO_DISABLE = 10

-- How much of the gap between two failures counts as failing. A wait that its schedule planned does. Of any other,
-- in which there was nothing to send or Tallyhook was not running, only a little does.
function M.failing_time(gap, planned_wait, disable_after)
  local unplanned = min(LONGEST_UNPLANNED_GAP, disable_after / UNPLANNED_GAPS_TO_DISABLE)
  return floor(min(gap, max(0, planned_wait) + unplanned))
end

-- Memory, in bytes.

-- What a pending delivery is charged against the operator's caps beside its payload, so that tiny events count too.
M.DELIVERY_OVERHEAD = 256
-- About what Redis spends on a record, beyond its bytes.
M.RECORD_COST = 128
-- What attempts may take once they are kept in brief.
M.BRIEF_ATTEMPTS = 160
-- Set aside for each pending delivery: its place in the sets of retries, and its attempts in brief.
local RETRY_COST = 224 + M.BRIEF_ATTEMPTS

-- About what Redis spends on each of these, beyond its bytes.
M.SUBSCRIPTION_COST = 1024
M.KEY_COST = 256
M.REPLAY_COST = 128
M.CHANGE_COST = 96
M.REPORT_COST = 160
M.ITEM_COST = 256
-- A remembered id, the bucket that it shares with others, and a table of buckets with its tenant's account.
local ID_COST = 18
local BUCKET_COST = 64
local TABLE_COST = 512

function M.id_table_cost(ids, buckets)
  return ids > 0 and TABLE_COST + buckets * BUCKET_COST + ids * ID_COST or 0
end

-- The memory that a tenant's pending deliveries may come to take. `held` counts history too, and `bytes` counts a
-- shared payload many times, so the truth is below both.
function M.backlog(held, bytes, pending)
  return min(held, bytes + pending * M.RECORD_COST) + pending * RETRY_COST
end

-- A subscription that keeps up sends a delivery within this time.
M.LAG = 2000

function M.is_too_slow(pending, requests_a_second, batch_events)
  return pending > requests_a_second * max(1, batch_events) * M.LAG / 1000
end

function M.requests_a_second(window, latency)
  return window * 1000 / max(1, latency)
end

-- One that had to wait for a deliverer gets this many times as long to catch up.
local CATCH_UP = 2

function M.excused_until(before, ready_since, now)
  local waited = ready_since > 0 and now - ready_since or 0
  return waited > M.LAG and max(before, now + CATCH_UP * waited) or before
end

-- What is parked comes back until this many deliveries are fresh: enough to send while the next are fetched.
M.FRESH_AHEAD = 4000

-- What a subscription's replays, and a tenant's, may have pending at once.
local REPLAY_SHARE = 1 / 4

function M.replay_room(limit)
  return limit * REPLAY_SHARE
end

-- A tenant's score among those who hold history is written again only when it is off by this much.
local RANK_PRECISION = 1 / 16

function M.rank_is_stale(ranked, held)
  return math.abs(held - ranked) > ranked * RANK_PRECISION
end

return M

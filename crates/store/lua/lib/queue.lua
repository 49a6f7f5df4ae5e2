-- The moves of one delivery between fresh, waiting, leased and settled.
local commands = require('lib.commands')
local gaps = require('lib.gaps')
local history = require('lib.history')
local keys = require('lib.keys')
local policy = require('lib.policy')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')
local Lease = require('layout.lease')
local Notice = require('codes.notice')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call
local bulk = commands.bulk
local append = commands.append
local min = math.min
local max = math.max
local PENDING = DeliveryStatus.PENDING

-- How far beyond what it wants a look for fresh deliveries goes, when skipped ones lie among them.
local LOOK_AHEAD = 128

-- Replays can go on for ever, so a delivery's attempts are bounded; those of a batch's members, all together.
local MOST_ATTEMPT_BYTES = 64 * 1024
local MOST_BATCH_ATTEMPT_BYTES = 2 * 1024 * 1024

-- Adds an attempt to a pending delivery that went in a request of `request_size`. With `brief`, the record hardly
-- grows.
function M.add_attempt(tx, s, r, attempt, request_size, brief)
  local most = min(MOST_ATTEMPT_BYTES, MOST_BATCH_ATTEMPT_BYTES / request_size)
  if brief then most = min(most, max(#r.attempts, policy.BRIEF_ATTEMPTS)) end
  usage.count_attempts(tx, s, r, records.add_attempt(r, attempt, most, brief))
end

-- `size` is that of all their payloads. Their wait for a batch to fill counts from `since`.
function M.add_fresh(s, count, size, since)
  if s.fresh == 0 then s.fresh_since = since end
  s.fresh = s.fresh + count
  s.fresh_bytes = s.fresh_bytes + size
end

-- The next fresh records, up to `most`, left in place. It looks at a bounded stretch, so it may find none yet while
-- it passes over skipped numbers.
function M.peek_fresh(tx, s, most)
  local found = {}
  if s.fresh == 0 then return found end
  local head = subscriptions.last_unparked(s)
  local unbroken = head - s.cursor == s.fresh
  local last = min(head, s.cursor + (unbroken and most or most + LOOK_AHEAD))
  for _, r in ipairs(records.range(tx, s, s.cursor + 1, last)) do
    if r and r.status == PENDING and #found < most then found[#found + 1] = r end
  end
  if #found == 0 then
    local hole_first, hole_last = gaps.next_hole(tx, s, last)
    s.cursor = hole_first and hole_first <= last and hole_last or last
    if s.cursor >= head then
      -- Only unreadable records can leave a count with nothing behind it.
      for _ = 1, s.fresh do usage.count_pending(tx, s, -1, 0) end
      s.fresh = 0
    end
  end
  return found
end

function M.take_fresh(s, r)
  s.cursor = r.n
  s.fresh = s.fresh - 1
  s.fresh_bytes = max(0, s.fresh_bytes - r.size)
  s.fresh_since = r.accepted
end

-- A number as a member of `waiting` and `due`. Equal scores sort by bytes, and deliveries that are due together
-- should go in number order.
function M.member(n)
  return string.format('%014d', n)
end

-- Lets one request's records wait until `due`. The first stands for them all in `due:<sid>`.
function M.wait_until(tx, s, members, due)
  local entries = {}
  for _, r in ipairs(members) do
    r.time = due
    records.save(tx, r)
    append(entries, r.n, M.member(r.n))
  end
  bulk('ZADD', keys.of_subscription(tx, s, 'waiting'), entries)
  call('ZADD', keys.of_subscription(tx, s, 'due'), due, M.member(members[1].n))
  s.waiting = s.waiting + #members
  s.due_changed = true
end

local function readable(tx, s, found)
  local list = {}
  for _, r in ipairs(found) do
    if r then list[#list + 1] = r else usage.count_pending(tx, s, -1, 0) end
  end
  return list
end

-- The numbers of the waiting request that a delivery belongs to. Only its first is in `due:<sid>`.
function M.request_of(tx, s, r)
  if not r.batched then return { r.n } end
  local waiting = keys.of_subscription(tx, s, 'waiting')
  local due = keys.of_subscription(tx, s, 'due')
  local highest = r.n
  while true do
    local members = call('ZRANGE', waiting, highest, 0, 'BYSCORE', 'REV', 'LIMIT', 0, LOOK_AHEAD)
    if #members == 0 then return {} end
    for i, time in ipairs(bulk('ZMSCORE', due, members)) do
      local numbers = tonumber(time) == r.time and records.batch(tx, s, tonumber(members[i]), r.n) or {}
      for _, n in ipairs(numbers) do
        if n == r.n then return numbers end
      end
    end
    highest = members[#members] - 1
  end
end

-- The first number of each of its requests in flight, up to `high`.
function M.leaders_in_flight(tx, s, high)
  local leaders = {}
  for _, lease in ipairs(s.leased > 0 and call('ZRANGE', tx.keys.leases, 0, -1) or {}) do
    local sid, first = Lease.unpack(lease)
    if sid == s.sid and first <= high then append(leaders, first) end
  end
  return leaders
end

-- Takes numbers out of the waiting sets, and returns the records that can be read.
function M.take_waiting(tx, s, numbers)
  local members = {}
  for i, n in ipairs(numbers) do members[i] = M.member(n) end
  bulk('ZREM', keys.of_subscription(tx, s, 'waiting'), members)
  bulk('ZREM', keys.of_subscription(tx, s, 'due'), members)
  s.waiting = max(0, s.waiting - #numbers)
  s.due_changed = true
  return readable(tx, s, records.by_numbers(tx, s, numbers))
end

-- Ends deliveries that are neither fresh nor waiting any more.
function M.finish(tx, s, members, status)
  usage.count_settled(tx, s, members)
  for i = 1, #members do
    local r = members[i]
    if r.batched then call('HDEL', keys.of_subscription(tx, s, 'batches'), r.n) end
    r.status = status
    r.time = tx.now
    r.batched = false
    records.save(tx, r)
    history.add(tx, s, r.n, r.key, status, r.size + #r.attempts, r.accepted)
  end
end

-- Frees the slots of the requests that begin with these numbers, where 0 is a notice. Returns the records that they
-- held: all together, and for each request.
function M.end_leases(tx, s, numbers)
  local all = {}
  local bytes = 0
  local requests = records.by_numbers(tx, s, numbers)
  for i = 1, #numbers do
    local first = requests[i]
    local members
    if numbers[i] == 0 or s.status == Status.DELETED then
      members = {}
    elseif first and not first.batched then
      members = { first }
    else
      members = readable(tx, s, records.by_numbers(tx, s, (records.batch(tx, s, numbers[i]))))
    end
    for j = 1, #members do
      all[#all + 1] = members[j]
      bytes = bytes + members[j].size
    end
    requests[i] = members
  end
  usage.count_leased(tx, s, -#numbers, -bytes)
  return all, requests
end

-- Brings forward the retries of the next `most` waiting deliveries. True once it has reached the last.
function M.release_step(tx, s, most)
  local waiting = keys.of_subscription(tx, s, 'waiting')
  local numbers = call('ZRANGE', waiting, '(' .. s.released_through, '+inf', 'BYSCORE', 'LIMIT', 0, most)
  for _, r in ipairs(records.by_numbers(tx, s, commands.to_numbers(numbers))) do
    if r and r.time > tx.now then
      r.time = tx.now
      records.save(tx, r)
      call('ZADD', keys.of_subscription(tx, s, 'due'), 'XX', tx.now, M.member(r.n))
    end
  end
  s.released_through = numbers[#numbers] or 0
  s.due_changed = true
  return #numbers < most
end

local function has_erased(members)
  for i = 1, #members do
    if members[i].erased then return true end
  end
end

-- A batch that loses a member is another batch, so the rest wait one by one.
local function wait_without_erased(tx, s, members, due)
  call('HDEL', keys.of_subscription(tx, s, 'batches'), members[1].n)
  for _, r in ipairs(members) do
    r.batched = false
    if r.erased then M.finish(tx, s, { r }, DeliveryStatus.SKIPPED) else M.wait_until(tx, s, { r }, due) end
  end
end

-- Returns leased records to the queue, unless their subscription has stopped meanwhile.
function M.requeue(tx, s, members, due)
  if s.status == Status.DISABLED or (s.status == Status.UNCONFIRMED and s.notice == Notice.FAREWELL) then
    M.finish(tx, s, members, DeliveryStatus.SKIPPED)
  elseif has_erased(members) then
    wait_without_erased(tx, s, members, due)
  elseif #members > 0 then
    M.wait_until(tx, s, members, due)
  end
end

-- A lease that ends with nothing sent costs no attempt.
function M.hand_back(tx, s, n, members)
  if n == 0 and s.status == Status.UNCONFIRMED then s.notice_due = tx.now end
  M.requeue(tx, s, members, tx.now)
end

return M

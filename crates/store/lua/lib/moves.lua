-- The moves of one delivery between fresh, waiting, leased and settled.
--@include commit

-- What a pending delivery is charged beside its payload, so that tiny events count against caps too.
local OVERHEAD = 256

local function charge(s, size, sign)
  local bytes = sign * (size + OVERHEAD)
  local usage = usage_of(s)
  s.pending, s.bytes, usage.bytes = s.pending + sign, max(0, s.bytes + bytes), usage.bytes + bytes
end

local function add_fresh(s, size)
  if s.fresh == 0 then s.fresh_since = now end
  s.fresh, s.fresh_bytes = s.fresh + 1, s.fresh_bytes + size
end

-- The next fresh records, up to `most`, left in place. Looks at a bounded stretch, so it may find none
-- yet while it passes over skipped numbers.
local function peek_fresh(s, most)
  local found = {}
  if s.fresh == 0 then return found end
  local unbroken = s.last - s.cursor == s.fresh
  local last = min(s.last, s.cursor + (unbroken and most or most + 128))
  for _, r in ipairs(load_range(s, s.cursor + 1, last)) do
    if r and r.status == PENDING and #found < most then found[#found + 1] = r end
  end
  if #found == 0 then
    s.cursor = last
    if last == s.last then
      -- Only unreadable records can leave a count with nothing behind it.
      for _ = 1, s.fresh do charge(s, s.fresh_bytes / s.fresh, -1) end
      s.fresh = 0
    end
  end
  return found
end

local function take_fresh(s, r)
  s.cursor, s.fresh, s.fresh_bytes, s.fresh_since = r.n, s.fresh - 1, max(0, s.fresh_bytes - r.size), r.accepted
end

-- Equal scores sort by bytes, and deliveries due together should go in number order.
local function padded(n)
  return string.format('%014d', n)
end

-- Lets one request's records wait until `due`. The first stands for them all in `due:<sid>`.
local function wait_until(s, members, due)
  local entries = {}
  for _, r in ipairs(members) do
    r.time = due
    save_record(r)
    append(entries, r.n, padded(r.n))
  end
  bulk('ZADD', own(s, 'waiting'), entries)
  call('ZADD', own(s, 'due'), due, entries[2])
  s.waiting, s.due_changed = s.waiting + #members, true
end

-- Takes numbers out of the waiting sets, and returns the records that can be read.
local function take_waiting(s, numbers)
  local names, found = {}, {}
  for i, r in ipairs(load_records(s, numbers)) do
    names[i] = padded(numbers[i])
    if r then found[#found + 1] = r else charge(s, 0, -1) end
  end
  bulk('ZREM', own(s, 'waiting'), names)
  bulk('ZREM', own(s, 'due'), names)
  s.waiting, s.due_changed = max(0, s.waiting - #numbers), true
  return found
end

-- Ends a delivery that is neither fresh nor waiting any more.
local function finish(s, r, status)
  if r.batched == 1 then call('HDEL', own(s, 'batches'), r.n) end
  r.status, r.time, r.batched = status, now, 0
  save_record(r)
  charge(s, r.size, -1)
  add_to_history(s, r.n, r.field, status)
end

-- A lease is a member of `leases`: the first delivery's field (10), its holder's token (8), and whether
-- it is a probe (1). Number 0 is a notice.
local function read_lease(lease)
  local sid, n = unpack_bytes('>I4I6', lease)
  return sid, n, string.byte(lease, 19) == 1
end

-- Frees a lease's slot, and returns the records that it held.
local function end_lease(s, n, first)
  local usage = usage_of(s)
  s.leased, usage.leased = max(0, s.leased - 1), usage.leased - 1
  if n == 0 or s.status == DELETED then return {} end
  if first and first.batched == 0 then return { first } end
  local held = load_records(s, (batch_members(s, n)))
  local members = {}
  for _, r in ipairs(held) do
    if r then members[#members + 1] = r else charge(s, 0, -1) end
  end
  return members
end

-- Returns leased records to the queue, unless their subscription has stopped meanwhile.
local function requeue(s, members, due)
  if s.status == DISABLED or (s.status == UNCONFIRMED and s.notice == FAREWELL) then
    for _, r in ipairs(members) do finish(s, r, SKIPPED) end
  elseif #members > 0 then
    wait_until(s, members, due)
  end
end

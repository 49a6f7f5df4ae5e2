-- Leases what ready subscriptions may send, and gathers what a deliverer needs to send it.
--@include moves

-- A lease outlasts its request's timeout by this much. `exchange.rs` has the same figure.
local GRACE = 5000
local MOST_VISITS = 256

-- Set by the script: token, and what is left of requests, deliveries and bytes; tenant_cap, tight.
local quota = {}
local new_leases, jobs, served, event_keys, event_slots = {}, {}, {}, {}, {}

local function has_quota()
  return quota.requests > 0 and quota.deliveries > 0 and quota.bytes > 0
end

-- A job is: lease (19), attempts spent (1), in a batch (1), the batch's token (8), then for each member
-- its number (6) and its place among the events (2).
local function lease(s, n, members, batch_token)
  local name = pack('>I4I6c8B', s.sid, n, quota.token, s.opened > 0 and 1 or 0)
  s.deadline = s.deadline or string.format('%d', now + s.timeout + GRACE)
  append(new_leases, s.deadline, name)
  local tries = n == 0 and s.notice_tries or members[1].tries
  local job = { pack('>c19BBc8', name, tries, batch_token and 1 or 0, batch_token or quota.token), '' }
  for i = 1, #members do
    local r = members[i]
    local slot = event_slots[r.event]
    if not slot then
      slot = #event_keys
      event_keys[slot + 1], event_slots[r.event] = event_key(r.event), slot
    end
    job[i + 1] = pack('>I6I2', r.n, slot)
    quota.bytes = quota.bytes - r.size
  end
  jobs[#jobs + 1] = table.concat(job)
  local usage = usage_of(s)
  s.leased, usage.leased = s.leased + 1, usage.leased + 1
  quota.requests, quota.deliveries = quota.requests - 1, quota.deliveries - #members
end

local function lease_new_batch(s, members)
  local stored = { quota.token }
  for i, r in ipairs(members) do
    r.batched, r.tries = 1, members[1].tries
    save_record(r)
    stored[i + 1] = pack('>I6', r.n)
  end
  call('HSET', own(s, 'batches'), members[1].n, table.concat(stored))
  lease(s, members[1].n, members, quota.token)
end

-- How many of the candidates, from the first, make one new batch.
local function batch_size(s, candidates)
  local bytes = 0
  for i, r in ipairs(candidates) do
    if not r or r.batched == 1 or (s.ordered == 1 and r.time > now) then return max(1, i - 1) end
    bytes = bytes + r.size
    if bytes > s.batch_bytes then return max(1, i - 1) end
  end
  return #candidates
end

local function due_numbers(s, most)
  if s.ordered == 1 then return numbers_of(call('ZRANGE', own(s, 'waiting'), 0, most - 1)) end
  return numbers_of(call('ZRANGE', own(s, 'due'), '-inf', now, 'BYSCORE', 'LIMIT', 0, most))
end

-- Leases one request's worth of what has waited. A batch that has been sent goes again as it was.
local function lease_waiting(s)
  local numbers = due_numbers(s, max(1, s.batch_events))
  if #numbers == 0 then
    s.waiting = call('ZCARD', own(s, 'due')) > 0 and s.waiting or 0
    s.due_changed = true
    return
  end
  local candidates, token = load_records(s, numbers), nil
  if candidates[1] and candidates[1].batched == 1 then
    numbers, token = batch_members(s, numbers[1])
  else
    numbers = { unpack(numbers, 1, s.batch_events > 0 and batch_size(s, candidates) or 1) }
    -- A batch is found by its lowest number once its subscription is ordered.
    table.sort(numbers)
  end
  local members = take_waiting(s, numbers)
  if #members == 0 then return end
  if token and token ~= '' and members[1].n == numbers[1] then
    lease(s, members[1].n, members, token)
  elseif token or s.batch_events > 0 then
    lease_new_batch(s, members)
  else
    lease(s, members[1].n, members)
  end
end

local function lease_fresh(s, room)
  if s.batch_events > 0 then
    local candidates = peek_fresh(s, s.batch_events)
    local members = { unpack(candidates, 1, batch_size(s, candidates)) }
    for _, r in ipairs(members) do take_fresh(s, r) end
    if #members > 0 then lease_new_batch(s, members) end
    return
  end
  for _, r in ipairs(peek_fresh(s, min(room, quota.requests))) do
    if quota.bytes <= 0 then break end
    take_fresh(s, r)
    lease(s, r.n, { r })
  end
end

-- A tenant's slots are given in tiers, so that its hanging endpoints cannot crowd out its healthy ones:
-- a subscription's first request may use them all, further ones most, and those to an endpoint that has
-- not answered lately a third. The last get none on a deliverer that is nearly full.
local function tenant_room(s)
  local used = usage_of(s).leased
  local share = now - s.last_ok < max(1000, s.timeout / 4) and 5 / 6 or (quota.tight and 0 or 1 / 3)
  local room = floor(quota.tenant_cap * share) - used
  return s.leased == 0 and used < quota.tenant_cap and max(1, room) or room
end

local function serve_deliveries(s)
  local room = min(room_of(s), tenant_room(s))
  if room <= 0 then
    s.crowded_until = now + 250 + s.sid % 250
    return
  end
  local before = s.leased
  while room > 0 and has_quota() do
    local retry, fresh, had = waiting_due(s), fresh_due(s), s.leased
    local fresh_may_go = fresh and fresh <= now and not (retry and s.ordered == 1)
    -- Probes take turns between old and new, so that no one delivery keeps the breaker open.
    if retry and retry <= now and not (fresh_may_go and s.opened > 0 and s.probes % 2 == 1) then
      lease_waiting(s)
    elseif fresh_may_go then
      lease_fresh(s, room)
    end
    if s.leased == had then break end
    room = room - (s.leased - had)
  end
  spend_rate(s, s.leased - before)
end

local function serve(s)
  local at = next_request(s)
  if not at or at > now or s.visited then return end
  local before = s.leased
  s.visited = true
  if s.status == UNCONFIRMED then
    s.notice_due = 0
    lease(s, 0, {})
  else
    serve_deliveries(s)
  end
  if s.leased > before then served[#served + 1] = s end
end

-- Those in the `ready` list go first; then those whose requests this script has just settled.
local function serve_in_turn()
  local just_settled = #loaded
  local line = numbers_of(call('LRANGE', P .. 'ready', 0, min(quota.requests, MOST_VISITS) - 1))
  local visited = 0
  while visited < #line and has_quota() do
    visited = visited + 1
    -- A few may use up the quota, and loading costs, so it looks only as far ahead as it has come.
    if subs[line[visited]] == nil then load_subs({ unpack(line, visited, min(#line, 2 * visited)) }) end
    local s = subs[line[visited]]
    if s then
      s.ready = 0
      serve(s)
    end
  end
  if visited > 0 then call('LTRIM', P .. 'ready', visited, -1) end
  for i = 1, just_settled do
    if has_quota() and loaded[i].ready == 0 then serve(loaded[i]) end
  end
end

-- Returns the subscriptions' states, their records, the jobs and the events.
local function claim()
  if has_quota() then serve_in_turn() end
  bulk('ZADD', P .. 'leases', new_leases)
  local sids, states = {}, {}
  for i, s in ipairs(served) do
    local backlog = (s.fresh > 0 or s.leased >= window_of(s)) and 1 or 0
    sids[i], states[i] = s.sid, pack('>I4I4BBI6', s.sid, s.version, backlog, s.notice, s.notice_issued)
  end
  return states, bulk('HMGET', P .. 'subs', sids), jobs, bulk('MGET', nil, event_keys)
end

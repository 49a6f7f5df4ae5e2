-- Leases what one subscription may send. What is leased, and the room that is left, is kept in a `claim`.
local commands = require('lib.commands')
local constants = require('constants')
local keys = require('lib.keys')
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local usage = require('lib.usage')
local Lease = require('layout.lease')
local Request = require('layout.request')
local RequestMember = require('layout.request_member')
local Room = require('layout.room')
local Served = require('layout.served')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call
local append = commands.append
local min = math.min
local max = math.max

local MOST_DELIVERIES = 500

-- For a deliverer's packed `Room`. It may have just `offered` so many events, of which those `at_hand` were stored.
function M.new_claim(packed, at_hand, offered)
  local room = Room.decode(packed)
  return {
    room = room,
    -- What is left of it.
    requests = room.requests,
    deliveries = MOST_DELIVERIES,
    bytes = room.bytes,
    -- Scores and members for `leases`, the packed requests, and the subscriptions that have any.
    leases = {},
    packed = {},
    served = {},
    at_hand = at_hand,
    offered = offered,
    -- The keys of the other events that the requests carry, and each hash's place, counting on from the offers.
    event_keys = {},
    event_places = {},
  }
end

function M.has_room(tx, claim)
  return claim.requests > 0 and claim.deliveries > 0 and claim.bytes > 0 and not records.has_read_enough(tx)
end

local function place_of_event(tx, claim, hash)
  local offer = claim.at_hand[hash]
  local place = offer and offer.place - 1 or claim.event_places[hash]
  if not place then
    place = claim.offered + #claim.event_keys
    append(claim.event_keys, keys.of_event(tx, hash))
    claim.event_places[hash] = place
  end
  return place
end

local function expiry(tx, s)
  s.lease_expiry = s.lease_expiry or string.format('%d', tx.now + s.timeout + constants.LEASE_GRACE)
  return s.lease_expiry
end

-- Leases one request. With no members, it is the subscription's notice.
local function lease(tx, claim, s, members, batch_token)
  local first = members[1]
  local token = claim.room.token
  local name = Lease.pack(s.sid, first and first.n or 0, token, s.opened > 0)
  append(claim.leases, expiry(tx, s), name)
  local tries = first and first.tries or s.notice_tries
  local event = first and place_of_event(tx, claim, first.event) or 0
  local packed = Request.pack(name, tries, batch_token, batch_token or token, event)
  local bytes = first and first.size or 0
  if #members > 1 then
    local parts = { packed }
    for i = 2, #members do
      parts[i] = RequestMember.pack(members[i].n, place_of_event(tx, claim, members[i].event))
      bytes = bytes + members[i].size
    end
    packed = table.concat(parts)
  end
  append(claim.packed, packed)
  usage.count_leased(tx, s, 1, bytes)
  claim.requests = claim.requests - 1
  claim.deliveries = claim.deliveries - #members
  claim.bytes = claim.bytes - bytes
end

local function lease_new_batch(tx, claim, s, members)
  for _, r in ipairs(members) do
    r.batched = true
    r.tries = members[1].tries
    records.save(tx, r)
  end
  records.save_batch(tx, s, members, claim.room.token)
  lease(tx, claim, s, members, claim.room.token)
end

-- How many of the candidates, from the first, make one new batch.
local function batch_size(tx, s, candidates)
  local bytes = 0
  local lowest = math.huge
  local highest = 0
  for i, r in ipairs(candidates) do
    if not r or r.batched or (s.ordered and r.time > tx.now) then return max(1, i - 1) end
    bytes = bytes + r.size
    lowest = min(lowest, r.n)
    highest = max(highest, r.n)
    -- An erasure looks only so far for the others that have had the same response.
    if bytes > s.batch_bytes or highest - lowest >= constants.BATCH_SPAN then return max(1, i - 1) end
  end
  return #candidates
end

local function due_numbers(tx, s, most)
  if s.ordered then return commands.to_numbers(call('ZRANGE', keys.of_subscription(tx, s, 'waiting'), 0, most - 1)) end
  local due = keys.of_subscription(tx, s, 'due')
  return commands.to_numbers(call('ZRANGE', due, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, most))
end

-- Leases one request's worth of what has waited. A batch that has been sent goes again as it was.
local function lease_waiting(tx, claim, s)
  local numbers = due_numbers(tx, s, max(1, s.batch_events))
  if #numbers == 0 then
    s.waiting = call('ZCARD', keys.of_subscription(tx, s, 'due')) > 0 and s.waiting or 0
    s.due_changed = true
    return
  end
  local candidates = records.by_numbers(tx, s, numbers)
  local token = nil
  local was_batched = candidates[1] and candidates[1].batched
  if was_batched then
    numbers, token = records.batch(tx, s, numbers[1])
  else
    numbers = { unpack(numbers, 1, s.batch_events > 0 and batch_size(tx, s, candidates) or 1) }
    -- A batch is found by its lowest number once its subscription is ordered.
    table.sort(numbers)
  end
  local members = queue.take_waiting(tx, s, numbers)
  if #members == 0 then return end
  if token and members[1].n == numbers[1] then
    lease(tx, claim, s, members, token)
  elseif was_batched or s.batch_events > 0 then
    lease_new_batch(tx, claim, s, members)
  else
    lease(tx, claim, s, members)
  end
end

local function tenant_has_bytes(tx, claim, s)
  local share = s.leased == 0 and 1 or policy.FURTHER_BYTES_SHARE
  return usage.of(tx, s.tenant).leased_bytes < claim.room.tenant_bytes_in_flight * share
end

-- Up to `most` of the next fresh records that may be sent.
local function peek_visible(tx, s, most)
  local found = queue.peek_fresh(tx, s, most)
  local last = pacing.last_to_send(tx, s)
  while #found > 0 and found[#found].n > last do
    -- Whatever lies before the first of them has been skipped.
    if #found == 1 then s.cursor = max(s.cursor, last) end
    found[#found] = nil
  end
  return found
end

local function lease_fresh(tx, claim, s, room)
  if s.batch_events > 0 then
    local candidates = peek_visible(tx, s, s.batch_events)
    local members = { unpack(candidates, 1, batch_size(tx, s, candidates)) }
    for _, r in ipairs(members) do queue.take_fresh(s, r) end
    if #members > 0 then lease_new_batch(tx, claim, s, members) end
    return
  end
  for _, r in ipairs(peek_visible(tx, s, min(room, claim.requests))) do
    queue.take_fresh(s, r)
    lease(tx, claim, s, { r })
    if claim.bytes <= 0 or not tenant_has_bytes(tx, claim, s) then return end
  end
end

local function tenant_room(tx, claim, s)
  local share = policy.slot_share(policy.is_responsive(tx.now - s.last_ok, s.timeout), claim.room.nearly_full)
  return policy.slots_left(claim.room.tenant_in_flight, usage.of(tx, s.tenant).leased, share, s.leased == 0)
end

local function lease_deliveries(tx, claim, s)
  local now = tx.now
  local before = s.leased
  local room = min(pacing.room(s, now), tenant_room(tx, claim, s))
  if room <= 0 or not tenant_has_bytes(tx, claim, s) then
    s.crowded_until = now + policy.crowded_pause(s.sid)
    return
  end
  while room > 0 and M.has_room(tx, claim) and tenant_has_bytes(tx, claim, s) do
    local retry = pacing.waiting_due(tx, s)
    local fresh = pacing.fresh_due(tx, s)
    local had = s.leased
    local fresh_may_go = fresh and fresh <= now
    -- Probes take turns between old and new, so that no one delivery keeps the breaker open.
    local fresh_goes_first = fresh_may_go and s.opened > 0 and policy.probe_with_fresh(s.probes)
    if retry and retry <= now and not fresh_goes_first then
      lease_waiting(tx, claim, s)
    elseif fresh_may_go then
      lease_fresh(tx, claim, s, room)
    end
    if s.leased == had then break end
    room = room - (s.leased - had)
  end
  pacing.spend_rate(s, now, s.leased - before)
end

-- Gives a subscription its turn, once in a script.
function M.serve(tx, claim, s)
  local at = pacing.next_request(tx, s)
  if not at or at > tx.now or s.had_turn then return end
  local before = s.leased
  s.had_turn = true
  if s.status == Status.UNCONFIRMED then
    s.notice_due = 0
    lease(tx, claim, s, {})
  else
    lease_deliveries(tx, claim, s)
  end
  if s.leased > before then append(claim.served, s) end
end

-- Gives a turn to the first so many subscriptions that this script has loaded, unless they wait in a line.
function M.serve_loaded(tx, claim, count)
  for i = 1, count do
    if not M.has_room(tx, claim) then return end
    if tx.loaded[i].ready == 0 then M.serve(tx, claim, tx.loaded[i]) end
  end
end

-- Writes the leases, and returns what the deliverer needs to send them.
function M.finish(tx, claim)
  commands.bulk('ZADD', tx.keys.leases, claim.leases)
  local served = {}
  for i, s in ipairs(claim.served) do
    local has_backlog = s.fresh > 0 or s.leased >= pacing.window(s)
    served[i] = Served.pack(s.sid, s.version, has_backlog, s.notice, s.notice_issued, s.traceable_from)
  end
  return { served = served, requests = claim.packed, events = commands.bulk('MGET', nil, claim.event_keys) }
end

return M

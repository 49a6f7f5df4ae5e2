-- What each tenant holds, and the charges that keep that true. Every script that stores something for a tenant charges
-- it here. Beside its history, which can be trimmed, a tenant has four accounts:
--
--   backlog   pending deliveries, and Tallyhook's own events about it that are yet to be published
--   ids       the ids of its events, remembered or reserved
--   settings  subscriptions, keys and its record
--   items     what lapses by itself: links, sign-ins and kept replies
local commands = require('lib.commands')
local policy = require('lib.policy')
local Cause = require('codes.cause')
local Usage = require('layout.usage')

local M = {}

local bulk = commands.bulk
local append = commands.append
local max = math.max
local DELIVERY_OVERHEAD = policy.DELIVERY_OVERHEAD

function M.backlog(usage)
  return policy.backlog(usage.held, usage.bytes, usage.pending) + usage.reports
end

-- Too little if its pending payloads are compressed or shared, but only by what is charged as its backlog instead.
function M.history(usage)
  return max(0, usage.held - usage.bytes - usage.pending * policy.RECORD_COST)
end

function M.ids(usage)
  local recent = policy.id_table_cost(usage.recent_ids, usage.recent_buckets)
  return recent + policy.id_table_cost(usage.parked_ids, usage.parked_buckets) + usage.reservations
end

-- All but its backlog and history.
local function standing(usage)
  return M.ids(usage) + usage.settings + usage.items
end

local function read(tx, tenant, raw)
  -- Format 2 had fewer fields.
  local usage = raw and #raw == Usage.size and Usage.decode(raw) or Usage.widen(raw or '')
  usage.stored = raw
  usage.backlog_before = M.backlog(usage)
  usage.held_before = usage.held
  usage.standing_before = standing(usage)
  tx.usages[tenant] = usage
  return usage
end

function M.of(tx, tenant)
  return tx.usages[tenant] or read(tx, tenant, redis.call('HGET', tx.keys.usage, tenant))
end

-- Reads, with one command, that of every subscription that has been loaded.
function M.load_all(tx)
  local wanted = {}
  local seen = {}
  for _, s in ipairs(tx.loaded) do
    local tenant = s.tenant
    if not tx.usages[tenant] and not seen[tenant] then
      wanted[#wanted + 1] = tenant
      seen[tenant] = true
    end
  end
  for i, raw in ipairs(bulk('HMGET', tx.keys.usage, wanted)) do read(tx, wanted[i], raw) end
end

-- Adds bytes to 'settings', 'items', 'reservations' or 'reports', or with a negative number gives them back.
function M.charge(tx, tenant, field, bytes)
  local usage = M.of(tx, tenant)
  usage[field] = max(0, usage[field] + bytes)
end

local function charge_pending(s, usage, bytes, replayed)
  s.bytes = s.bytes + bytes
  usage.bytes = usage.bytes + bytes
  if replayed then
    s.replay_bytes = s.replay_bytes + bytes
    usage.replay_bytes = usage.replay_bytes + bytes
  end
end

-- Counts deliveries as pending, or with a negative count as no longer pending. `size` is that of all their payloads
-- and attempts.
function M.count_pending(tx, s, count, size, replayed)
  local usage = M.of(tx, s.tenant)
  s.pending = s.pending + count
  usage.pending = usage.pending + count
  charge_pending(s, usage, (count < 0 and -size or size) + count * DELIVERY_OVERHEAD, replayed)
end

-- For deliveries that are no longer pending.
function M.count_settled(tx, s, members)
  local bytes = 0
  local count = 0
  for i = 1, #members do
    local r = members[i]
    if r.cause ~= Cause.NEW then
      M.count_pending(tx, s, -1, r.size + #r.attempts, true)
    else
      count = count + 1
      bytes = bytes + r.size + #r.attempts
    end
  end
  M.count_pending(tx, s, -count, bytes)
end

-- For a pending delivery whose attempts have grown or shrunk.
function M.count_attempts(tx, s, r, bytes)
  local usage = M.of(tx, s.tenant)
  usage.held = usage.held + bytes
  charge_pending(s, usage, bytes, r.cause ~= Cause.NEW)
end

-- Counts records that enter the log, or with negative numbers leave it. `bytes` is that of attempts and events.
function M.count_records(usage, count, bytes)
  usage.records = usage.records + count
  usage.held = usage.held + count * policy.RECORD_COST + bytes
end

function M.count_leased(tx, s, requests, bytes)
  local usage = M.of(tx, s.tenant)
  requests = max(requests, -s.leased)
  -- The last lease takes whatever is left, so that a record that cannot be read leaves nothing behind.
  bytes = s.leased + requests == 0 and -s.leased_bytes or max(bytes, -s.leased_bytes)
  s.last_active = tx.now
  s.leased = s.leased + requests
  usage.leased = usage.leased + requests
  s.leased_bytes = s.leased_bytes + bytes
  usage.leased_bytes = usage.leased_bytes + bytes
end

-- Takes away all charges for what a subscription has pending.
function M.clear_pending(tx, s)
  local usage = M.of(tx, s.tenant)
  usage.pending = usage.pending - s.pending
  usage.bytes = usage.bytes - s.bytes
  usage.replay_bytes = usage.replay_bytes - s.replay_bytes
  s.pending = 0
  s.bytes = 0
  s.replay_bytes = 0
end

function M.save(tx)
  local changed = {}
  local idle = {}
  local ranks = {}
  for tenant, usage in pairs(tx.usages) do
    if usage.records <= 0 then
      usage.records = 0
      usage.held = 0
    end
    tx.totals.backlog = tx.totals.backlog + M.backlog(usage) - usage.backlog_before
    tx.totals.held = tx.totals.held + usage.held - usage.held_before
    local now_standing = standing(usage)
    tx.totals.standing = tx.totals.standing + now_standing - usage.standing_before
    if policy.rank_is_stale(usage.ranked, usage.held) then
      usage.ranked = usage.held
      append(ranks, usage.held, tenant)
    end
    if usage.records > 0 or usage.leased > 0 or usage.pending > 0 or usage.reports > 0 or now_standing > 0 then
      local raw = Usage.encode(usage)
      if raw ~= usage.stored then append(changed, tenant, raw) end
    elseif usage.stored then
      append(idle, tenant)
    end
  end
  bulk('HSET', tx.keys.usage, changed)
  bulk('HDEL', tx.keys.usage, idle)
  -- Only tenants that have history are in `holders`.
  if #ranks > 0 then redis.call('ZADD', tx.keys.holders, 'XX', unpack(ranks)) end
end

return M

-- The migration from format 2 to format 3. It charges each tenant for its settings, lists subscriptions by their state,
-- and puts all background work on one agenda. No delivery or event is changed. Links, sign-ins and replies from before
-- are not charged, and lapse as they would have.
local commands = require('lib.commands')
local constants = require('constants')
local ids = require('lib.ids')
local journal = require('lib.journal')
local keys = require('lib.keys')
local listings = require('lib.listings')
local outages = require('lib.outages')
local policy = require('lib.policy')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local usage = require('lib.usage')

local M = {}

local call = redis.call

local STEP = 250

function M.begin(meta)
  local own = keys.of_partition(meta)
  local prefix = own.prefix
  local sets = { prefix .. 'chores', prefix .. 'replaying', prefix .. 'unparking' }
  call('ZUNIONSTORE', own.agenda, #sets, unpack(sets))
  call('UNLINK', unpack(sets))
  -- An application with this uid must not get the events that name no tenant.
  call('DEL', prefix .. 'alias:' .. constants.DEFAULT_TENANT)
  local handles = prefix .. 'records:tenants:handles'
  local owner = call('HGET', handles, constants.DEFAULT_TENANT)
  if owner and owner ~= constants.DEFAULT_TENANT then
    call('HDEL', handles, constants.DEFAULT_TENANT)
    call('HSET', handles, '/' .. constants.DEFAULT_TENANT, owner)
  end
  call('HSET', meta, 'migrated_sid', 0, 'migrated_tenant', '')
  call('HSET', meta, 'uncharged_reports', call('HGET', meta, 'outbox_serial') or 0)
  call('HDEL', meta, 'remembered_ids')
end

-- True once it has been through every subscription.
local function charge_subscriptions(tx)
  local done = tonumber(call('HGET', tx.keys.meta, 'migrated_sid'))
  local last = math.min(done + STEP, tonumber(call('HGET', tx.keys.meta, 'sid_serial')) or 0)
  for sid = done + 1, last do
    local s = subscriptions.live(tx, sid)
    if s then
      local cost = policy.SUBSCRIPTION_COST + call('HSTRLEN', tx.keys.subs, sid) + s.replays * policy.REPLAY_COST
      usage.charge(tx, s.tenant, 'settings', cost)
      listings.add(tx, s)
      s.has_counted = true
      if s.failing_since > 0 then outages.watch(tx, s) end
      if s.parked > 0 then
        call('ZADD', tx.keys.agenda, 'NX', 0, sid)
        ids.leave_to_archive(tx, s.tenant, tx.now)
      end
    end
  end
  -- Format 2's journal has no counts, even in the entries that have yet to be copied.
  journal.add_counters(tx)
  call('HSET', tx.keys.meta, 'migrated_sid', last)
  return last == done
end

-- True once it has been through every tenant.
local function charge_tenants(tx)
  local after = call('HGET', tx.keys.meta, 'migrated_tenant')
  local work = 0
  for _, tenant in ipairs(call('ZRANGEBYLEX', tx.keys.tenants, '(' .. after, '+', 'LIMIT', 0, STEP)) do
    if work >= STEP then break end
    local cost = call('ZCARD', keys.of_tenant(tx, tenant, 'changes')) * policy.CHANGE_COST
    local key_ids = call('ZRANGE', keys.of_tenant(tx, tenant, 'keys'), 0, -1)
    for _, id in ipairs(key_ids) do cost = cost + tenants.key_cost(tx, id) end
    usage.charge(tx, tenant, 'settings', cost)
    call('HSET', tx.keys.meta, 'migrated_tenant', tenant)
    work = work + 1 + #key_ids
  end
  return work == 0
end

-- Puts erased deliveries in the index that counts them. True once it has been through the log.
local function index_erasures(tx)
  if tx.totals.old_erasures == 0 then return true end
  local from = call('HGET', tx.keys.meta, 'migrated_log') or '0'
  local cursor, found = unpack(call('HSCAN', tx.keys.log, from, 'COUNT', STEP))
  for i = 1, #found, 2 do
    local r = records.read(tx, found[i], found[i + 1])
    if r and r.erased then records.list_erased(tx, r) end
  end
  call('HSET', tx.keys.meta, 'migrated_log', cursor)
  return cursor == '0'
end

-- True once it is through.
function M.step(tx)
  local done = charge_subscriptions(tx) and charge_tenants(tx) and index_erasures(tx)
  if done then
    commands.bulk('HDEL', tx.keys.meta, { 'migrated_sid', 'migrated_tenant', 'migrated_log' })
    -- Tenants' records lie apart from their tenants, so the caller declares them again, and keeps its cursor here.
    local has_records = call('EXISTS', tx.keys.prefix .. 'records:tenants') == 1
    if has_records then call('HSET', tx.keys.meta, 'declared_through', '') end
  end
  return done
end

return M

-- Items: the small values that are stored for a tenant beside its log, such as links, sign-ins and kept replies.
--
-- Each is a key of its own. Its charge is a member of `items:<kind>:<tenant>`, scored by when it lapses, and each such
-- list is in `lapsing`, scored by its first.
local commands = require('lib.commands')
local policy = require('lib.policy')
local usage = require('lib.usage')
local ItemCharge = require('layout.item_charge')
local Kind = require('codes.item_kind')

local M = {}

local call = redis.call

local NEVER = 2 ^ 48
local STEP = 500

local FIELD_OF = { [Kind.RESERVATION] = 'reservations', [Kind.POINTER] = 'settings' }

-- A tenant's items of one kind.
function M.list(tx, kind, tenant)
  local name = kind .. ':' .. tenant
  return { name = name, key = tx.keys.prefix .. 'items:' .. name, tenant = tenant, field = FIELD_OF[kind] or 'items' }
end

local function member(name, length)
  return ItemCharge.pack(policy.ITEM_COST + #name + length, name)
end

local function give_back(tx, list, charge)
  local cost = ItemCharge.unpack(charge)
  usage.charge(tx, list.tenant, list.field, -cost * call('ZREM', list.key, charge))
end

local function reschedule(tx, list)
  local first = commands.first_score(list.key) or NEVER
  if first < NEVER then
    call('ZADD', tx.keys.lapsing, first, list.name)
  else
    call('ZREM', tx.keys.lapsing, list.name)
  end
end

function M.remove(tx, list, name)
  local key = tx.keys.prefix .. name
  give_back(tx, list, member(name, call('STRLEN', key)))
  call('DEL', key)
  reschedule(tx, list)
end

-- With a `lifetime` of 0 it stays until it is removed.
function M.put(tx, list, name, value, lifetime)
  local key = tx.keys.prefix .. name
  local replaced
  if lifetime > 0 then
    replaced = call('SET', key, value, 'GET', 'PX', lifetime)
    call('ZADD', tx.keys.lapsing, 'LT', tx.now + lifetime, list.name)
  else
    replaced = call('SET', key, value, 'GET')
  end
  if replaced then give_back(tx, list, member(name, #replaced)) end
  local charge = member(name, #value)
  local added = call('ZADD', list.key, lifetime > 0 and tx.now + lifetime or NEVER, charge)
  usage.charge(tx, list.tenant, list.field, added * ItemCharge.unpack(charge))
end

-- Removes up to `most` of those that lapse first. Returns how many that was.
function M.remove_first(tx, list, most)
  local charges = call('ZRANGE', list.key, 0, most - 1)
  for _, charge in ipairs(charges) do
    give_back(tx, list, charge)
    call('DEL', tx.keys.prefix .. ItemCharge.decode(charge).name)
  end
  reschedule(tx, list)
  return #charges
end

-- Takes one step of removing all of a tenant's. True once none is left.
function M.remove_all(tx, tenant)
  for _, kind in pairs(Kind) do
    if M.remove_first(tx, M.list(tx, kind, tenant), STEP) == STEP then return false end
  end
  return true
end

-- Takes one step of giving back the charges of the keys that Redis has expired. True if there may be more.
function M.lapse(tx)
  local left = STEP
  for _, name in ipairs(call('ZRANGE', tx.keys.lapsing, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, STEP)) do
    local kind, tenant = string.match(name, '^(%d+):(.*)$')
    local list = M.list(tx, tonumber(kind), tenant)
    local charges = call('ZRANGE', list.key, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, left)
    for _, charge in ipairs(charges) do give_back(tx, list, charge) end
    reschedule(tx, list)
    left = left - #charges - 1
    if left <= 0 then return true end
  end
  return false
end

return M

-- Items: the small values that are stored for a tenant beside its log, such as links, sign-ins and kept replies.
--
-- Each is a key of its own. Its charge is a member of `items:<kind>:<tenant>`, scored by when it lapses, and each such
-- list is in `lapsing`, scored by its first.
local commands = require('lib.commands')
local facts = require('lib.facts')
local policy = require('lib.policy')
local usage = require('lib.usage')
local FactKind = require('codes.fact_kind')
local ItemCharge = require('layout.item_charge')
local Kind = require('codes.item_kind')

local M = {}

local call = redis.call

local NEVER = 2 ^ 48
local STEP = 500

local FIELD_OF = { [Kind.RESERVATION] = 'reservations', [Kind.POINTER] = 'settings' }

-- These outlast Redis. Sign-ins and reservations do not.
local IS_FACT = { [Kind.LINK] = true, [Kind.POINTER] = true, [Kind.REPLY] = true, [Kind.ADMIN_REPLY] = true }

-- A tenant's items of one kind.
function M.list(tx, kind, tenant)
  local name = kind .. ':' .. tenant
  local key = tx.keys.prefix .. 'items:' .. name
  return { name = name, key = key, tenant = tenant, field = FIELD_OF[kind] or 'items', is_fact = IS_FACT[kind] }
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
  facts.remove(tx, name)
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

-- Notes an item for the archive. An empty value is only a claim.
function M.note(tx, list, name, value, lifetime)
  if not list.is_fact or value == '' then return end
  facts.note(tx, FactKind.ITEM, name, '', value, { owner = list.name, expires = lifetime > 0 and tx.now + lifetime })
end

function M.list_named(tx, name)
  local kind, tenant = string.match(name, '^(%d+):(.*)$')
  return M.list(tx, tonumber(kind), tenant)
end

-- Removes up to `most` of those that lapse first. Returns how many that was.
function M.remove_first(tx, list, most)
  local charges = call('ZRANGE', list.key, 0, most - 1)
  for _, charge in ipairs(charges) do
    give_back(tx, list, charge)
    local name = ItemCharge.decode(charge).name
    if list.is_fact then facts.remove(tx, name) else call('DEL', tx.keys.prefix .. name) end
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
    local list = M.list_named(tx, name)
    local charges = call('ZRANGE', list.key, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, left)
    for _, charge in ipairs(charges) do give_back(tx, list, charge) end
    reschedule(tx, list)
    left = left - #charges - 1
    if left <= 0 then return true end
  end
  return false
end

return M

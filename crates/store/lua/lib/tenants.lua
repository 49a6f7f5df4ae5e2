-- Whether a tenant exists, its keys and its declaration, and when it was last deleted.
local facts = require('lib.facts')
local keys = require('lib.keys')
local outages = require('lib.outages')
local policy = require('lib.policy')
local usage = require('lib.usage')
local Declaration = require('layout.declaration')

local M = {}

local call = redis.call

-- As long as a portal link can last.
local REMEMBER_DELETION = 7 * 24 * 3600 * 1000

-- It has a subscription, a key or a record.
function M.exists(tx, tenant)
  return call('ZSCORE', tx.keys.tenants, tenant) and true
end

function M.forget_if_empty(tx, tenant)
  if call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 1 then return end
  outages.forget(tx, tenant)
  -- Without a version, a producer's copy from before a fence or an alias would pass for current.
  if call('EXISTS', keys.of_tenant(tx, tenant, 'fences'), keys.of_tenant(tx, tenant, 'alias')) == 0 then
    call('HDEL', tx.keys.versions, tenant)
  end
  if call('HEXISTS', tx.keys.sources, tenant) == 1 then facts.remove_field(tx, 'sources', tenant) end
  local changes = keys.of_tenant(tx, tenant, 'changes')
  usage.charge(tx, tenant, 'settings', -call('ZCARD', changes) * policy.CHANGE_COST)
  call('UNLINK', changes)
  if call('EXISTS', keys.of_tenant(tx, tenant, 'keys'), keys.of_tenant(tx, tenant, 'declared')) == 0 then
    call('ZREM', tx.keys.tenants, tenant)
  end
end

-- What one of its API keys costs; 0 if there is none.
function M.key_cost(tx, id)
  local length = call('HSTRLEN', tx.keys.keys, id)
  return length > 0 and policy.KEY_COST + length or 0
end

-- False if it has no such key.
function M.remove_key(tx, tenant, id)
  if not call('ZSCORE', keys.of_tenant(tx, tenant, 'keys'), id) then return false end
  usage.charge(tx, tenant, 'settings', -M.key_cost(tx, id))
  facts.remove_member(tx, 'keys:' .. tenant, id)
  facts.remove_field(tx, 'keys', id)
  return true
end

-- What its own partition knows of its record. Before format 3, that was only that it has one.
function M.declaration(tx, tenant)
  return Declaration.widen(call('GET', keys.of_tenant(tx, tenant, 'declared')) or '')
end

-- Takes a packed `Declaration`, or nil to remove it, and charges the difference.
function M.declare(tx, tenant, packed)
  local key = 'declared:' .. tenant
  local cost = packed and Declaration.decode(packed).cost or 0
  usage.charge(tx, tenant, 'settings', cost - M.declaration(tx, tenant).cost)
  if packed then facts.set(tx, key, packed, { owner = tenant, cost = cost }) else facts.remove(tx, key) end
end

-- The time only ever rises, since it also tells one tenant of this name from the next.
function M.note_deletion(tx, tenant)
  local time = math.max(tx.now, M.deleted_at(tx, tenant) + 1)
  facts.set(tx, 'deleted:' .. tenant, string.format('%d', time), { expires = tx.now + REMEMBER_DELETION })
end

-- Whatever it had up to this time is gone, or is being freed. 0 if it has not been deleted lately.
function M.deleted_at(tx, tenant)
  return tonumber(call('GET', keys.of_tenant(tx, tenant, 'deleted'))) or 0
end

return M

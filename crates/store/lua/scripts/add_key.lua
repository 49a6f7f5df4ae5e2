-- Adds a tenant's API key.
local facts = require('lib.facts')
local keys = require('lib.keys')
local policy = require('lib.policy')
local shares = require('lib.shares')
local usage = require('lib.usage')
local Result = require('codes.result')

local call = redis.call

-- A tenant may always have this many, so that a key which has leaked can be replaced.
local ALWAYS_ALLOWED = 5

return function(tx, args)
  local list = keys.of_tenant(tx, args.tenant, 'keys')
  local present = call('HGET', tx.keys.keys, args.id)
  if present then return present == args.sealed and Result.DONE or Result.TAKEN end
  local count = call('ZCARD', list)
  if count >= args.limit then return Result.TOO_MANY end
  local has_room = shares.has_room(tx, shares.limits(tx, args.limits), args.tenant, 'settings')
  if not has_room and count >= ALWAYS_ALLOWED then return Result.OVER_SHARE end
  local cost = policy.KEY_COST + #args.sealed
  facts.set_field(tx, 'keys', args.id, args.sealed, { owner = args.tenant, cost = cost })
  facts.add_member(tx, 'keys:' .. args.tenant, args.id, tx.now)
  call('ZADD', tx.keys.tenants, 0, args.tenant)
  usage.charge(tx, args.tenant, 'settings', cost)
  return Result.DONE
end

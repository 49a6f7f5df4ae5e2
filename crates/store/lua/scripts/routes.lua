-- Reads a page of what a producer matches a tenant's events against.
local commands = require('lib.commands')
local keys = require('lib.keys')

local call = redis.call

local STEP = 500

return function(tx, args)
  local list = keys.of_tenant(tx, args.tenant, 'tenant')
  local sids = call('ZRANGE', list, '(' .. args.after, '+inf', 'BYSCORE', 'LIMIT', 0, STEP)
  return {
    version = call('HGET', tx.keys.versions, args.tenant),
    sids = sids,
    settings = commands.bulk('HMGET', tx.keys.subs, sids),
    next_after = sids[STEP],
  }
end

-- Removes a tenant's API key.
local keys = require('lib.keys')
local tenants = require('lib.tenants')

return function(tx, args)
  if redis.call('ZREM', keys.of_tenant(tx, args.tenant, 'keys'), args.id) == 0 then return { removed = false } end
  redis.call('HDEL', tx.keys.keys, args.id)
  tenants.forget_if_empty(tx, args.tenant)
  return { removed = true }
end

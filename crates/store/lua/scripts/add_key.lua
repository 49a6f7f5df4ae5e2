-- Adds a tenant's API key.
local keys = require('lib.keys')

local call = redis.call

return function(tx, args)
  local list = keys.of_tenant(tx, args.tenant, 'keys')
  if not call('ZSCORE', list, args.id) and call('ZCARD', list) >= args.limit then return { added = false } end
  call('HSET', tx.keys.keys, args.id, args.sealed)
  call('ZADD', list, tx.now, args.id)
  call('ZADD', tx.keys.tenants, 0, args.tenant)
  return { added = true }
end

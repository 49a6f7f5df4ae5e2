-- Removes a tenant's API key.
local commit = require('lib.commit')
local tenants = require('lib.tenants')

return function(tx, args)
  if not tenants.remove_key(tx, args.tenant, args.id) then return { removed = false } end
  tenants.forget_if_empty(tx, args.tenant)
  commit(tx)
  return { removed = true }
end

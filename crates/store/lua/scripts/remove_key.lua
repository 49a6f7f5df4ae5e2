-- Removes a tenant's API key.
local tenants = require('lib.tenants')

return function(tx, args)
  if not tenants.remove_key(tx, args.tenant, args.id) then return { removed = false } end
  tenants.forget_if_empty(tx, args.tenant)
  return { removed = true }
end

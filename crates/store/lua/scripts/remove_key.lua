-- Removes a tenant's API key. False if there is none.
local tenants = require('lib.tenants')

return function(tx, args)
  if not tenants.remove_key(tx, args.tenant, args.id) then return false end
  tenants.forget_if_empty(tx, args.tenant)
  return true
end

-- Takes one step of forgetting the old ids in one of a tenant's tables.
local commit = require('lib.commit')
local ids = require('lib.ids')

return function(tx, args)
  ids.sweep(tx, ids.table(tx, args.which, args.tenant), args.cutoff, args.due)
  ids.save(tx)
  commit(tx)
  return true
end

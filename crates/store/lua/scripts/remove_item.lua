-- Removes an item, and gives its charge back.
local commit = require('lib.commit')
local items = require('lib.items')
local transaction = require('lib.transaction')

return function(tx, args)
  transaction.always_write(tx)
  items.remove(tx, items.list(tx, args.kind, args.tenant), args.name)
  commit(tx)
  return true
end

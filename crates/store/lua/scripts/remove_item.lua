-- Removes an item, and gives its charge back.
local items = require('lib.items')

return function(tx, args)
  items.remove(tx, items.list(tx, args.kind, args.tenant), args.name)
end

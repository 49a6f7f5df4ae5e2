-- Gives back the charges of items that have lapsed, one bounded step at a time. True if there may be more.
local items = require('lib.items')

return function(tx)
  return items.lapse(tx)
end

-- Gives back the charges of items that have lapsed, one bounded step at a time.
local items = require('lib.items')

return function(tx)
  return { more = items.lapse(tx) }
end

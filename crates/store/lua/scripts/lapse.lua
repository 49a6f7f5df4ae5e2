-- Gives back the charges of items that have lapsed, one bounded step at a time.
local commit = require('lib.commit')
local items = require('lib.items')

return function(tx)
  local more = items.lapse(tx)
  commit(tx)
  return { more = more }
end

-- Makes a write that changes nothing else, to see that the partition takes one.
local transaction = require('lib.transaction')

return function(tx)
  transaction.always_write(tx)
  return true
end

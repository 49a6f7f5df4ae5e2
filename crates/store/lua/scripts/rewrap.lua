-- Stores the data key under a new master key.
local facts = require('lib.facts')

return function(tx, args)
  facts.set_field(tx, 'meta', 'data_key', args.wrapped)
end

-- Stores a secret that all instances share, unless one of them has already.
local facts = require('lib.facts')

return function(tx, args)
  if redis.call('HEXISTS', tx.keys.prefix .. 'shared', args.name) == 1 then return end
  facts.set_field(tx, 'shared', args.name, args.sealed)
end

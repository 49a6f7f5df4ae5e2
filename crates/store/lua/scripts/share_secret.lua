-- Stores a secret that all instances share, unless one of them has already.
local transaction = require('lib.transaction')

return function(tx, args)
  transaction.always_write(tx)
  return redis.call('HSETNX', tx.keys.prefix .. 'shared', args.name, args.sealed)
end

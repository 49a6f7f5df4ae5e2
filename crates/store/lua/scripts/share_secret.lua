-- Stores a secret that all instances share, unless one of them has already.
local commit = require('lib.commit')
local facts = require('lib.facts')
local transaction = require('lib.transaction')

return function(tx, args)
  transaction.always_write(tx)
  if redis.call('HEXISTS', tx.keys.prefix .. 'shared', args.name) == 1 then return false end
  facts.set_field(tx, 'shared', args.name, args.sealed)
  commit(tx)
  return true
end

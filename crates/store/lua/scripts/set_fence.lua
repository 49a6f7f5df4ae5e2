-- Notes that a fence for a name is on its way through some events queues, and has producers read that.
local facts = require('lib.facts')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')

-- Should its message be lost, and no other come under that name.
local LIFETIME = 7 * 24 * 3600 * 1000

return function(tx, args)
  local terms = { expires = tx.now + LIFETIME }
  for _, queue in ipairs(args.queues) do facts.set_field(tx, 'fences:' .. args.name, queue, args.token, terms) end
  redis.call('PEXPIRE', keys.of_tenant(tx, args.name, 'fences'), LIFETIME)
  lifecycle.outdate_routes(tx, args.name)
end

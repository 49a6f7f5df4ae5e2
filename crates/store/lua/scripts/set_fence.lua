-- Notes that a fence for a name is on its way through some events queues, and has producers read that.
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')

-- Should its message be lost, and no other come under that name.
local LIFETIME = 7 * 24 * 3600 * 1000

return function(tx, args)
  local key = keys.of_tenant(tx, args.name, 'fences')
  for _, queue in ipairs(args.queues) do redis.call('HSET', key, queue, args.token) end
  redis.call('PEXPIRE', key, LIFETIME)
  lifecycle.outdate_routes(tx, args.name)
  return true
end

-- Reads a page of a tenant's events, each as the start of its key, without the payload.
local events = require('lib.events')
local keys = require('lib.keys')

local call = redis.call

return function(tx, args)
  local index = keys.of_tenant(tx, args.tenant, 'events')
  local found = args.descending and call('ZRANGE', index, args.high, args.low, 'BYSCORE', 'REV', 'LIMIT', 0, args.limit)
    or call('ZRANGE', index, args.low, args.high, 'BYSCORE', 'LIMIT', 0, args.limit)
  for i, hash in ipairs(found) do found[i] = events.head(tx, hash) end
  return found
end

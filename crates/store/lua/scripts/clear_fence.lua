-- Ends a fence that has come through its queue, unless a later one has replaced it.
local facts = require('lib.facts')
local keys = require('lib.keys')
local tenants = require('lib.tenants')

return function(tx, args)
  local key = keys.of_tenant(tx, args.name, 'fences')
  if redis.call('HGET', key, args.queue) ~= args.token then return end
  facts.remove_field(tx, 'fences:' .. args.name, args.queue)
  tenants.forget_if_empty(tx, args.name)
end

-- Ends a fence that has come through its queue, unless a later one has replaced it.
local commit = require('lib.commit')
local facts = require('lib.facts')
local keys = require('lib.keys')
local tenants = require('lib.tenants')
local transaction = require('lib.transaction')

return function(tx, args)
  transaction.always_write(tx)
  local key = keys.of_tenant(tx, args.name, 'fences')
  if redis.call('HGET', key, args.queue) ~= args.token then return false end
  facts.remove_field(tx, 'fences:' .. args.name, args.queue)
  tenants.forget_if_empty(tx, args.name)
  commit(tx)
  return true
end

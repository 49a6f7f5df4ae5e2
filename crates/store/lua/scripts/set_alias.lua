-- Makes a name stand for a tenant in the `tenant` header of messages, or ends that.
local commit = require('lib.commit')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local tenants = require('lib.tenants')

local call = redis.call

return function(tx, args)
  local key = keys.of_tenant(tx, args.name, 'alias')
  if not args.ends then
    call('SET', key, args.tenant)
    lifecycle.outdate_routes(tx, args.name)
  elseif call('GET', key) == args.tenant then
    call('DEL', key)
    tenants.forget_if_empty(tx, args.name)
  end
  commit(tx)
  return true
end

-- Makes a name stand for another tenant in the `tenant` header of messages, or with no tenant ends that.
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local tenants = require('lib.tenants')

local call = redis.call

return function(tx, args)
  local key = keys.of_tenant(tx, args.name, 'alias')
  if args.tenant == '' then
    call('DEL', key)
    tenants.forget_if_empty(tx, args.name)
  else
    call('SET', key, args.tenant)
    lifecycle.outdate_routes(tx, args.name)
  end
  return { done = true }
end

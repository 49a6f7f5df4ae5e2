-- Makes a name stand for a tenant in the `tenant` header of messages, or ends that.
local facts = require('lib.facts')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local tenants = require('lib.tenants')

local call = redis.call

return function(tx, args)
  if not args.ends then
    facts.set(tx, 'alias:' .. args.name, args.tenant)
    lifecycle.outdate_routes(tx, args.name)
  elseif call('GET', keys.of_tenant(tx, args.name, 'alias')) == args.tenant then
    facts.remove(tx, 'alias:' .. args.name)
    tenants.forget_if_empty(tx, args.name)
    -- What was published under this name up to now is not for its next holder.
    if not tenants.exists(tx, args.name) then tenants.note_deletion(tx, args.name) end
  end
end

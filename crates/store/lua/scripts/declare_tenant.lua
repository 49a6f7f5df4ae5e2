-- Tells a tenant's own partition that it has a record, and so exists even with nothing else.
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local tenants = require('lib.tenants')
local Declaration = require('layout.declaration')

local call = redis.call

return function(tx, args)
  local tenant = args.tenant
  if args.only_upgrade and call('GET', keys.of_tenant(tx, tenant, 'declared')) ~= '' then return end
  local has_new_aliases = tenants.declaration(tx, tenant).aliases ~= Declaration.decode(args.declaration).aliases
  local has_subscriptions = call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 1
  if has_new_aliases and has_subscriptions then lifecycle.outdate_routes(tx, tenant) end
  tenants.declare(tx, tenant, args.declaration)
  call('ZADD', tx.keys.tenants, 0, tenant)
end

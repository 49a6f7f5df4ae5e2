-- One bounded step of deleting a tenant. Its keys go in the first; what it holds is freed in the background.
local commands = require('lib.commands')
local commit = require('lib.commit')
local journal = require('lib.journal')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local trimming = require('lib.trimming')
local JournalKind = require('codes.journal_kind')

local call = redis.call

local STEP = 50

return function(tx, args)
  local tenant = args.tenant
  local its_keys, list = keys.of_tenant(tx, tenant, 'keys'), keys.of_tenant(tx, tenant, 'tenant')
  tenants.note_deletion(tx, tenant)
  commands.bulk('HDEL', tx.keys.keys, call('ZRANGE', its_keys, 0, -1))
  call('DEL', its_keys, keys.of_tenant(tx, tenant, 'declared'))
  local sids = commands.to_numbers(call('ZRANGE', list, 0, STEP - 1))
  for _, sid in ipairs(sids) do
    local s = subscriptions.live(tx, sid)
    if s then lifecycle.delete(tx, s, 'requested') else call('ZREM', list, sid) end
  end
  local done = #sids < STEP
  if done then
    tenants.forget_if_empty(tx, tenant)
    trimming.reindex(tx, tenant)
    journal.add(tx, JournalKind.TENANT_DELETED, tenant)
  end
  commit(tx)
  return { done = done }
end

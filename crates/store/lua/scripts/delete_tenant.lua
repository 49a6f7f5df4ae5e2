-- One bounded step of deleting a tenant; true for the last. Its keys go in the first, and what it holds is freed in the
-- background.
local commands = require('lib.commands')
local constants = require('constants')
local facts = require('lib.facts')
local ids = require('lib.ids')
local items = require('lib.items')
local journal = require('lib.journal')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local metering = require('lib.metering')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local trimming = require('lib.trimming')
local usage = require('lib.usage')
local IdTable = require('codes.id_table')
local JournalKind = require('codes.journal_kind')

local call = redis.call

local STEP = 50

return function(tx, args)
  local tenant = args.tenant
  local list = keys.of_tenant(tx, tenant, 'tenant')
  tenants.note_deletion(tx, tenant)
  local key_ids = call('ZRANGE', keys.of_tenant(tx, tenant, 'keys'), 0, -1)
  for _, id in ipairs(key_ids) do tenants.remove_key(tx, tenant, id) end
  tenants.declare(tx, tenant, nil)
  -- The next tenant of this name need not follow its events through the waiting queue.
  facts.remove_field(tx, 'fences:' .. tenant, constants.WAITING_QUEUE)
  for _, which in pairs(IdTable) do ids.clear(tx, ids.table(tx, which, tenant)) end
  usage.of(tx, tenant).ids_in_archive = 0
  call('DEL', keys.of_tenant(tx, tenant, 'last_reserved'), keys.of_tenant(tx, tenant, 'many_ids'))
  local sids = commands.to_numbers(call('ZRANGE', list, 0, STEP - 1))
  for _, sid in ipairs(sids) do
    local s = subscriptions.live(tx, sid)
    if not s and tx.broken[sid] then s = subscriptions.create(tx, sid, tenant, '') end
    if s then lifecycle.delete(tx, s, 'requested') else call('ZREM', list, sid) end
  end
  local done = #sids < STEP and items.remove_all(tx, tenant)
  if done then
    tenants.forget_if_empty(tx, tenant)
    trimming.reindex(tx, tenant)
    metering.forget(tx, tenant)
    journal.add_ending(tx, JournalKind.TENANT_DELETED, tenant, 0)
  end
  return done
end

-- Reads a page of what a producer matches a tenant's events against: all its subscriptions by sid, or those that
-- have changed by the version of the change.
local commands = require('lib.commands')
local constants = require('constants')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local tenants = require('lib.tenants')

local call = redis.call

local STEP = 250
local MOST_BYTES = 1024 * 1024

local function lists_all_changes(tx, changes, since, version)
  -- Changes from an earlier term may have been undone.
  if not since or since < tx.term * constants.SERIALS_PER_TERM or since > version or version == 0 then return false end
  if call('ZCARD', changes) < lifecycle.CHANGES_KEPT then return true end
  return commands.first_score(changes) <= since
end

return function(tx, args)
  local version = tonumber(call('HGET', tx.keys.versions, args.tenant) or 0)
  local changes = keys.of_tenant(tx, args.tenant, 'changes')
  local page = { version = version, sids = {}, settings = {} }
  page.exists = tenants.exists(tx, args.tenant)
  page.deleted_at = tenants.deleted_at(tx, args.tenant)
  page.fences = call('HGETALL', keys.of_tenant(tx, args.tenant, 'fences'))
  page.alias_of = not page.exists and call('GET', keys.of_tenant(tx, args.tenant, 'alias'))
  page.aliases = tenants.declaration(tx, args.tenant).aliases
  page.changes = lists_all_changes(tx, changes, args.since, version)
  local list = page.changes and changes or keys.of_tenant(tx, args.tenant, 'tenant')
  local after = page.changes and args.since or args.after
  local found = call('ZRANGE', list, '(' .. after, '+inf', 'BYSCORE', 'LIMIT', 0, STEP, 'WITHSCORES')
  local bytes = 0
  for i = 1, #found / 2 do
    local sid = found[2 * i - 1]
    local score = found[2 * i]
    page.sids[i] = sid
    page.settings[i] = call('HGET', tx.keys.subs, sid)
    bytes = bytes + #(page.settings[i] or '')
    if i == STEP or bytes >= MOST_BYTES then
      page.next_after = score
      break
    end
  end
  return page
end

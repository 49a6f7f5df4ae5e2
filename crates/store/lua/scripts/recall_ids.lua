-- One step of bringing back, after a rebuild, the ids of a tenant's latest events. The marker's field `recall` has the
-- cursor, so a step that another scheduler has taken changes nothing.
local ids = require('lib.ids')
local shares = require('lib.shares')
local tenants = require('lib.tenants')
local IdTable = require('codes.id_table')

local call = redis.call

local function add_ids(tx, args)
  local tenant = args.tenant
  -- Those that do not fit are left to the archive, so that they keep no new event waiting.
  if not tenants.exists(tx, tenant) or shares.has_many_ids(tx, shares.limits(tx, args.limits), tenant) then return end
  local offered = {}
  for i, fingerprint in ipairs(args.fingerprints) do
    offered[i] = { fingerprint = fingerprint, digest = ids.UNKNOWN_DIGEST }
  end
  local known = ids.recall(tx, tenant, offered)
  local t = ids.table(tx, IdTable.PARKED, tenant)
  for _, id in ipairs(offered) do
    if not known[id.fingerprint] then ids.add(tx, t, { id }) end
    known[id.fingerprint] = id.digest
  end
  ids.save(tx)
end

return function(tx, args)
  if call('HGET', tx.keys.meta, 'recall') ~= args.cursor then return end
  if #args.fingerprints > 0 then add_ids(tx, args) end
  if args.next == '' then call('HDEL', tx.keys.meta, 'recall') else call('HSET', tx.keys.meta, 'recall', args.next) end
end

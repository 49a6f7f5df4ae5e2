-- Takes one step of forgetting the old ids in one of a tenant's tables.
local ids = require('lib.ids')
local keys = require('lib.keys')
local policy = require('lib.policy')
local shares = require('lib.shares')
local usage = require('lib.usage')
local IdTable = require('codes.id_table')

-- Of the share for ids, what those of parked events may take.
local PARKED_PART = 1 / 4

-- The ids of parked events stay while those are pending, if they fit. Otherwise they are left to the archive.
local function cutoff_for_parked(tx, args, used)
  if args.cutoff >= used.ids_in_archive then used.ids_in_archive = 0 end
  local room = shares.limits(tx, args.limits).ids * PARKED_PART
  if args.cutoff >= args.due or policy.id_table_cost(used.parked_ids, used.parked_buckets) < room then
    return args.cutoff
  end
  ids.leave_to_archive(tx, args.tenant, args.due)
  return args.due
end

return function(tx, args)
  local used = usage.of(tx, args.tenant)
  local t = ids.table(tx, args.which, args.tenant)
  local is_parked = args.which == IdTable.PARKED
  ids.sweep(tx, t, is_parked and cutoff_for_parked(tx, args, used) or args.cutoff, args.due)
  if is_parked and used.ids_in_archive > 0 then ids.keep_sweeping(tx, t, args.due) end
  redis.call('DEL', keys.of_tenant(tx, args.tenant, 'many_ids'))
  ids.save(tx)
end

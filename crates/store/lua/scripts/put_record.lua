-- Creates, replaces or deletes one record of a small collection, unless another caller changed it first.
local commands = require('lib.commands')
local facts = require('lib.facts')
local Result = require('codes.result')

local call = redis.call
local bulk = commands.bulk

return function(tx, args)
  local name = 'records:' .. args.collection
  local values = tx.keys.prefix .. name
  local handles = values .. ':handles'
  local present = call('HGET', values, args.name) or ''
  if present == args.new then return Result.DONE end
  if present ~= args.old then return Result.CHANGED end
  if present == '' and call('HLEN', values) >= args.limit then return Result.TOO_MANY end
  for _, owner in ipairs(bulk('HMGET', handles, args.new_handles)) do
    if owner and owner ~= args.name and call('HEXISTS', values, owner) == 1 then return Result.TAKEN end
  end
  if present ~= '' then
    for _, handle in ipairs(args.old_handles) do facts.remove_field(tx, name .. ':handles', handle) end
    facts.remove_member(tx, name .. ':order', args.old_handles[1])
    facts.remove_field(tx, name, args.name)
  end
  if args.new ~= '' then
    for _, handle in ipairs(args.new_handles) do facts.set_field(tx, name .. ':handles', handle, args.name) end
    facts.add_member(tx, name .. ':order', args.new_handles[1], 0)
    facts.set_field(tx, name, args.name, args.new)
  end
  return Result.DONE
end

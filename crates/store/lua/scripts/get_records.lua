-- Reads records of a small collection, by any of their handles.
local commands = require('lib.commands')

return function(tx, args)
  local values = tx.keys.prefix .. 'records:' .. args.collection
  local found = commands.bulk('HMGET', values .. ':handles', args.handles)
  for i, name in ipairs(found) do found[i] = name and redis.call('HGET', values, name) end
  return found
end

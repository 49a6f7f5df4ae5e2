-- What publishers need to know of some names. It is a script so that it fails on a partition that has lost its data.
local commands = require('lib.commands')
local keys = require('lib.keys')

local function read(tx, names, kind)
  local wanted = {}
  for i, name in ipairs(names) do wanted[i] = keys.of_tenant(tx, name, kind) end
  return commands.bulk('MGET', nil, wanted)
end

return function(tx, args)
  return {
    aliases_of = read(tx, args.names, 'alias'),
    deleted_at = read(tx, args.names, 'deleted'),
    many_ids = read(tx, args.names, 'many_ids'),
  }
end

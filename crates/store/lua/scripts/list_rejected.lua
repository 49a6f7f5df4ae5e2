-- Adds to the installation's list of the newest rejected messages, and takes from it.
local commands = require('lib.commands')
local constants = require('constants')

local call = redis.call

return function(tx, args)
  local key = tx.keys.prefix .. 'rejected'
  for _, entry in ipairs(args.removed) do call('LREM', key, 1, entry) end
  -- A caller that lost the reply adds the same ones again.
  if args.added[1] and call('LREM', key, 1, args.added[1]) > 0 then
    for i = 2, #args.added do call('LREM', key, 1, args.added[i]) end
  end
  commands.bulk('LPUSH', key, args.added)
  return call('LTRIM', key, 0, constants.REJECTED_LISTED - 1)
end

-- Forgets erasures and deletions that an archive had missed while it was detached, once it has them.
local commands = require('lib.commands')

return function(tx, args)
  commands.bulk('ZREM', tx.keys.missed, args.entries)
  return true
end

-- Forgets history that is past its retention, one bounded step at a time.
local commit = require('lib.commit')
local history = require('lib.history')

return function(tx, args)
  local seen, forgotten = history.trim_oldest(tx, args.cutoff)
  commit(tx)
  return { forgotten = forgotten, oldest = history.oldest(tx), unarchived = tx.archive and seen == 0 }
end

-- Forgets history that is past its retention, one bounded step at a time.
local commit = require('lib.commit')
local trimming = require('lib.trimming')

return function(tx, args)
  local seen, forgotten = trimming.trim_oldest(tx, args.cutoff)
  commit(tx)
  return { forgotten = forgotten, oldest = trimming.oldest(tx), unarchived = tx.archive and seen == 0 }
end

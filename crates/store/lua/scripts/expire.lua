-- Forgets history that is past its retention, one bounded step at a time.
local commit = require('lib.commit')
local trimming = require('lib.trimming')

return function(tx, args)
  -- Without an archive, a feed would lose what it has yet to serve.
  local cutoff = tx.paused_at and not tx.archive and math.min(args.cutoff, tx.paused_at - 1) or args.cutoff
  local seen, forgotten = trimming.trim_oldest(tx, cutoff)
  commit(tx)
  local must_wait = (tx.archive or tx.paused_at) and seen == 0
  return { forgotten = forgotten, oldest = trimming.oldest(tx), must_wait = must_wait }
end

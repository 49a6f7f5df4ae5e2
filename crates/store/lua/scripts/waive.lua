-- Stops waiting for the archive to have the journal up to a serial, once RabbitMQ has been told that it may not. It
-- takes one step of releasing what was withheld.
local commit = require('lib.commit')
local withholding = require('lib.withholding')

return function(tx, args)
  local totals = tx.totals
  if args.term == tx.term then totals.waived = math.max(totals.waived, math.min(args.serial, totals.journaled)) end
  local more = withholding.release(tx)
  return { ready = commit(tx), more = more }
end

-- Pauses or resumes all sending in a partition.
local facts = require('lib.facts')

return function(tx, args)
  if args.pauses and not tx.paused_at then
    -- The time tells this pause from the last.
    facts.set_field(tx, 'meta', 'paused_at', math.max(tx.now, tx.resumed_at + 1))
  elseif tx.paused_at and not args.pauses then
    facts.remove_field(tx, 'meta', 'paused_at')
    facts.set_field(tx, 'meta', 'resumed_at', math.max(tx.now, tx.paused_at))
  end
end

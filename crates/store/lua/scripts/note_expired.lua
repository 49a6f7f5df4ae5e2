-- Notes how far a subscription's history has expired in the archive, so that its feed can say so without asking.
local subscriptions = require('lib.subscriptions')

return function(tx, args)
  local s = subscriptions.live(tx, subscriptions.sid_of(tx, args.id))
  if s then s.expired = math.max(s.expired, math.min(args.number, s.trimmed)) end
end

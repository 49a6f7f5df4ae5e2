-- Notes that a subscription's filter has failed on an event, unless it has another filter by now.
local lifecycle = require('lib.lifecycle')
local subscriptions = require('lib.subscriptions')

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s or lifecycle.settings(tx, s).filter ~= args.filter then return end
  s.filter_failed = tx.now
  s.filter_error = args.cause
end

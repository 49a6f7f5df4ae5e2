-- Counts a pending delivery that was erased under format 2, which kept no such count.
local commit = require('lib.commit')
local subscriptions = require('lib.subscriptions')

return function(tx, args)
  local s = subscriptions.live(tx, subscriptions.sid_of(tx, args.id))
  if s and args.number > subscriptions.last_unparked(s) then
    s.erased_away = s.erased_away + 1
    s.is_fact = true
  end
  commit(tx)
  return true
end

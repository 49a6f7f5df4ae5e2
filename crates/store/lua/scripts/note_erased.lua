-- Counts the parked deliveries that are erased, since format 2 kept no such count.
local subscriptions = require('lib.subscriptions')

return function(tx, args)
  local s = subscriptions.live(tx, subscriptions.sid_of(tx, args.id))
  if s then
    local count = 0
    for _, n in ipairs(args.numbers) do
      if tonumber(n) > subscriptions.last_unparked(s) then count = count + 1 end
    end
    s.erased_away = math.max(s.erased_away, count)
    s.is_fact = true
  end
end

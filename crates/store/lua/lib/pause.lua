-- The pause of the whole installation. Subscriptions still join the lines, but none is served, and feeds stay where
-- they were.
local withholding = require('lib.withholding')

local M = {}

-- For a subscription that is about to give numbers during a pause.
function M.hold_feed(tx, s)
  if s.paused_at == tx.paused_at then return end
  s.paused_at = tx.paused_at
  s.paused_head = s.last
  s.is_fact = true
end

-- The last number that its feed may serve.
function M.feed_head(tx, s)
  return math.min(withholding.last_visible(s), s.paused_at == tx.paused_at and s.paused_head or s.last)
end

-- A time from which a subscription's failing or waiting counts against it. What came before a pause does not.
function M.counting_from(tx, time)
  return math.max(time, tx.paused_at and tx.now or tx.resumed_at)
end

return M

-- Counts, over one bounded stretch, the deliveries in Redis that a replay would send again.
local gaps = require('lib.gaps')
local keys = require('lib.keys')
local records = require('lib.records')
local replays = require('lib.replays')
local search = require('lib.search')
local subscriptions = require('lib.subscriptions')

local STEP = 1000

-- Also returns where it stopped, if not at the end.
local function count_in_log(tx, s, query)
  local index = query.status and records.INDEX[query.status]
  if index then return redis.call('ZCOUNT', keys.of_subscription(tx, s, index), query.low, query.high) end
  local found, gave_up = search(tx, s, query)
  local count = 0
  for _, r in ipairs(found) do
    if replays.would_send(tx, s, r) then count = count + 1 end
  end
  return count, gave_up or (#found == STEP and found[STEP].n)
end

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return {} end
  local query = { status = args.status, low = args.low, high = args.high, step = 1, limit = STEP }
  query.without_parked = true
  local _, gaps_end = gaps.for_archive(tx, s, query)
  query.high = gaps_end or query.high
  local count, stopped_at = count_in_log(tx, s, query)
  query.high = stopped_at or query.high
  return { count = count, stopped_at = stopped_at or gaps_end, gaps = (gaps.for_archive(tx, s, query)) }
end

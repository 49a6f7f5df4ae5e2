-- Counts, over one bounded stretch, the deliveries that a replay would send again.
local keys = require('lib.keys')
local records = require('lib.records')
local replays = require('lib.replays')
local search = require('lib.search')
local subscriptions = require('lib.subscriptions')

local STEP = 1000

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return {} end
  local index = args.status and records.INDEX[args.status]
  if index then return { count = redis.call('ZCOUNT', keys.of_subscription(tx, s, index), args.low, args.high) } end
  local query = { status = args.status, low = args.low, high = args.high, step = 1, limit = STEP }
  local found, gave_up = search(tx, s, query)
  local count = 0
  for _, r in ipairs(found) do
    if replays.would_send(tx, s, r) then count = count + 1 end
  end
  return { count = count, stopped_at = gave_up or (#found == STEP and found[STEP].n) }
end

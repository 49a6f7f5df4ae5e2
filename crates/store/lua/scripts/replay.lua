-- Makes one bounded stretch of deliveries pending again, each with a fresh schedule.
local commit = require('lib.commit')
local keys = require('lib.keys')
local pacing = require('lib.pacing')
local queue = require('lib.queue')
local records = require('lib.records')
local search = require('lib.search')
local subscriptions = require('lib.subscriptions')
local DeliveryStatus = require('codes.delivery_status')
local Result = require('codes.result')
local Status = require('codes.subscription_status')

local call = redis.call

local STEP = 250

-- One that is fresh or in flight is on its way already, and a batch stays as it was formed.
local function awaits_retry(tx, s, r)
  return not r.batched and r.n <= s.cursor and call('ZSCORE', keys.of_subscription(tx, s, 'due'), queue.member(r.n))
end

local function replay(tx, s, r)
  if r.status ~= DeliveryStatus.PENDING then
    if records.INDEX[r.status] then call('ZREM', keys.of_subscription(tx, s, records.INDEX[r.status]), r.n) end
    queue.charge(tx, s, r.size, 1)
  elseif awaits_retry(tx, s, r) then
    queue.take_waiting(tx, s, { r.n })
  else
    return false
  end
  r.status, r.tries, r.started, r.time = DeliveryStatus.PENDING, 0, tx.now, 0
  if r.n > s.cursor then
    records.save(tx, r)
    queue.add_fresh(tx, s, r.size)
  else
    queue.wait_until(tx, s, { r }, tx.now)
  end
  return true
end

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return { result = Result.MISSING } end
  if s.status == Status.DISABLED or s.status == Status.UNCONFIRMED then return { result = Result.STOPPED } end
  local query = { status = args.status, low = args.low, high = args.high, step = 1, limit = STEP }
  local found, gave_up = search(tx, s, query)
  local replayed = 0
  for _, r in ipairs(found) do
    if replay(tx, s, r) then replayed = replayed + 1 end
  end
  -- Whoever asks for a replay believes that the endpoint is back.
  pacing.probe_now(s, tx.now)
  commit(tx)
  return { result = Result.DONE, replayed = replayed, stopped_at = gave_up or (#found == STEP and found[STEP].n) }
end

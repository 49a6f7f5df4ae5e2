-- Drops the entries that the archive now has, and with them the parked deliveries that they named.
local commit = require('lib.commit')
local forgetting = require('lib.forgetting')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local DeliveryKey = require('layout.delivery_key')
local JournalHeader = require('layout.journal_header')

local call = redis.call

local function drop_parked(tx, s, through)
  local first = math.max(s.parked_out, subscriptions.last_unparked(s)) + 1
  local found = {}
  if first > through then return end
  for _, r in ipairs(records.range(tx, s, first, through)) do
    if r then found[#found + 1] = r end
  end
  forgetting.records(tx, s.tenant, found)
  s.parked_out = through
end

return function(tx, args)
  local count = args.serial - tx.totals.archived
  local last = count > 0 and call('LINDEX', tx.keys.journal, count - 1)
  -- A Redis that has gone back in time may have given that serial to another entry.
  if not last or JournalHeader.decode(last).at ~= args.at then return { trimmed = false } end
  call('LTRIM', tx.keys.journal, count, -1)
  tx.totals.archived = args.serial
  for _, key in ipairs(args.parked) do
    local sid, through = DeliveryKey.unpack(key)
    local s = subscriptions.live(tx, sid)
    if s then drop_parked(tx, s, through) end
  end
  commit(tx)
  return { trimmed = true }
end

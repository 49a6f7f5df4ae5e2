-- Drops the entries that the archive now has, and with them the parked deliveries that they named. With no entries, it
-- only ends the reader's turn.
local commit = require('lib.commit')
local forgetting = require('lib.forgetting')
local gaps = require('lib.gaps')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local withholding = require('lib.withholding')
local DeliveryKey = require('layout.delivery_key')
local JournalHeader = require('layout.journal_header')

local call = redis.call

local function drop_parked(tx, s, through)
  local first = math.max(s.parked_out, subscriptions.last_unparked(s)) + 1
  local found = {}
  while first <= through do
    local hole_first, hole_last = gaps.next_hole(tx, s, first)
    for _, r in ipairs(records.range(tx, s, first, math.min(through, hole_first and hole_first - 1 or through))) do
      if r then found[#found + 1] = r end
    end
    first = (hole_last or through) + 1
    s.parked_out = through
  end
  forgetting.records(tx, s.tenant, found)
end

return function(tx, args)
  if call('GET', tx.keys.archiver) == args.reader then call('DEL', tx.keys.archiver) end
  local last = args.count > 0 and call('LINDEX', tx.keys.journal, args.count - 1)
  -- Another reader may have been quicker, and another term may have given that serial to another entry.
  if not last or JournalHeader.decode(last).serial ~= args.serial or args.term ~= tx.term then return {} end
  call('LTRIM', tx.keys.journal, args.count, -1)
  tx.totals.archived = args.serial
  for _, key in ipairs(args.copied) do
    local sid, through = DeliveryKey.unpack(key)
    local s = subscriptions.live(tx, sid)
    if s then
      s.safe_last = math.max(s.safe_last, through)
      drop_parked(tx, s, through)
    end
  end
  local more = withholding.release(tx)
  return { ready = commit(tx), more = more }
end

-- Makes holes of the numbers that only the archive had, and that it has lost.
local gaps = require('lib.gaps')
local holes = require('lib.holes')
local ids = require('lib.ids')
local subscriptions = require('lib.subscriptions')
local IdTable = require('codes.id_table')

local REASON = 'archive_lost'

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return end
  for i = 1, #args.runs, 2 do
    local first = tonumber(args.runs[i])
    local last = tonumber(args.runs[i + 1])
    local next_hole = gaps.next_hole(tx, s, first)
    -- It may be asked for twice.
    if not next_hole or next_hole > last then
      holes.declare(tx, s, first, last, REASON)
      s.parked_holes = s.parked_holes + math.max(0, last - math.max(first - 1, subscriptions.last_unparked(s)))
    end
  end
  s.restore_left = math.min(s.restore_left, args.restore_left)
  -- What is lost may be published again, so the archive now says which parked events are repeats.
  ids.clear(tx, ids.table(tx, IdTable.PARKED, s.tenant))
  ids.leave_to_archive(tx, s.tenant, tx.now)
end

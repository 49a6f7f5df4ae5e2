-- Keeps numbers from receivers for as long as a loss of Redis could give them to other events.
--
-- Producers offer what the archive lacks once more, in order, which gives the same numbers again. That fails if
-- something else that the archive lacks came in between, such as an edit or a test event. So numbers that follow such a
-- thing are withheld until the archive has it. Their subscriptions are in `withheld`, scored by the serial that they
-- wait for.
local commands = require('lib.commands')
local journal = require('lib.journal')
local subscriptions = require('lib.subscriptions')

local M = {}
local call = redis.call

local STEP = 500

-- Withholds the numbers that a subscription gives from now on.
function M.begin(tx, s, serial)
  if serial <= s.unsafe_serial then return end
  if not s.is_withholding then s.safe_last = s.last end
  s.is_withholding = true
  s.unsafe_serial = serial
  call('ZADD', tx.keys.withheld, serial, s.sid)
end

-- The last number that may be sent or served.
function M.last_visible(s)
  return s.is_withholding and s.safe_last or s.last
end

-- Loads some of those whose wait is over, which has `lib.commit` put them in line. True if there may be more.
function M.release(tx)
  local sids = call('ZRANGE', tx.keys.withheld, '-inf', journal.safe(tx), 'BYSCORE', 'LIMIT', 0, STEP)
  commands.bulk('ZREM', tx.keys.withheld, sids)
  subscriptions.load(tx, commands.to_numbers(sids))
  return #sids == STEP
end

return M

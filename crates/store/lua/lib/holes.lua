-- Holes: runs of numbers that name no event any more, and are never given again. Each is a member of `holes:<sid>`, as
-- its first number and its reason, scored by its last number.
local facts = require('lib.facts')
local gaps = require('lib.gaps')
local lifecycle = require('lib.lifecycle')
local pause = require('lib.pause')

local M = {}

function M.declare(tx, s, first, last, reason)
  facts.add_member(tx, 'holes:' .. s.sid, string.format('%d %s', first, reason), last)
  s.has_holes = true
  s.is_fact = true
  lifecycle.report(tx, s, 'subscription.hole', { from = first, to = last, reason = reason })
end

-- The last number that is in a hole; 0 if there is none.
function M.last(tx, s)
  local newest = s.has_holes and redis.call('ZRANGE', tx.keys.prefix .. 'holes:' .. s.sid, -1, -1, 'WITHSCORES')
  return newest and tonumber(newest[2]) or 0
end

-- Makes a hole of its next numbers.
function M.skip(tx, s, count, reason)
  local first = s.last + 1
  if tx.paused_at then pause.hold_feed(tx, s) end
  s.last = s.last + count
  if s.parked > 0 then
    s.parked = s.parked + count
    s.parked_holes = s.parked_holes + count
  else
    gaps.add_run(tx, s, first, s.last)
  end
  M.declare(tx, s, first, s.last, reason)
end

return M

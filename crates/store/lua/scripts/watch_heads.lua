-- Tells which of some numbers are no longer the last that their subscription's feed would serve.
local commands = require('lib.commands')
local pause = require('lib.pause')
local subscriptions = require('lib.subscriptions')
local DeliveryKey = require('layout.delivery_key')
local State = require('layout.state')

local LAST = '>I' .. State.width.last

return function(tx, args)
  local sids = {}
  local numbers = {}
  for i = 1, #args.heads / DeliveryKey.size do
    sids[i], numbers[i] = DeliveryKey.unpack(args.heads, (i - 1) * DeliveryKey.size + 1)
  end
  local reply = { moved = {}, numbered = tx.totals.numbered }
  for i, raw in ipairs(commands.bulk('HMGET', tx.keys.state, sids)) do
    -- Most have not moved, which one field shows.
    if not raw or #raw < State.offset.cursor or struct.unpack(LAST, raw, State.offset.last + 1) ~= numbers[i] then
      local s = subscriptions.live(tx, sids[i])
      if s and pause.feed_head(tx, s) == numbers[i] then
        reply.withholds = true
      else
        commands.append(reply.moved, i - 1)
      end
    end
  end
  return reply
end

-- One step of counting, or ending, the replays that share a token. Whoever has a replay is in the agenda.
local commit = require('lib.commit')
local replays = require('lib.replays')
local subscriptions = require('lib.subscriptions')

local STEP = 200

return function(tx, args)
  local cursor, found = unpack(redis.call('ZSCAN', tx.keys.agenda, args.cursor, 'COUNT', STEP))
  local reply = { cursor = cursor, replays = 0, left = 0 }
  for i = 1, #found, 2 do
    local sid = tonumber(found[i])
    local job = replays.find(tx, { sid = sid }, args.token)
    local s = job and args.ends and subscriptions.live(tx, sid)
    if s then
      replays.advance(tx, s, job, args.token, job.high, 0)
    elseif job then
      reply.replays = reply.replays + 1
      reply.left = reply.left + job.left
    end
  end
  commit(tx)
  return reply
end

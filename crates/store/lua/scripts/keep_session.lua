-- A producer says that it is there, and has offered again all that it held from earlier terms; or that it is leaving,
-- and holds nothing.
local sessions = require('lib.sessions')
local Phase = require('codes.phase')

local call = redis.call

return function(tx, args)
  if args.term ~= tx.term then error({ err = 'RECOVERING ' .. tx.keys.meta }) end
  local holder = sessions.holder(tx, args.queue)
  if holder == args.session then
    call('HDEL', tx.keys.awaited, args.queue)
    call('HSET', tx.keys.sessions_seen, args.queue, tx.now)
    if args.is_leaving then sessions.finish(tx, args.queue) end
  elseif (args.takes_over or not holder) and not args.is_leaving and tx.phase == Phase.OPEN then
    -- Its first events then need not be withheld.
    sessions.begin(tx, args.queue, args.session)
  end
  if tx.phase == Phase.OPEN then sessions.finish_lapsed(tx) end
end

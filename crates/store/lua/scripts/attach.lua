-- Records which archive the partition has, or that it has none. Scripts go by this, and not by a process's settings.
-- False if the partition has another, or to detach, has something parked.
local journal = require('lib.journal')
local Phase = require('codes.phase')

local call = redis.call

return function(tx, args)
  local meta = tx.keys.meta
  local totals = tx.totals
  -- A recovery waits for the archive that it had, so only giving that up as lost cannot wait for the recovery.
  if tx.phase ~= Phase.OPEN and not args.afresh then error({ err = 'RECOVERING ' .. meta }) end
  if args.archive == '' then
    if totals.parked > 0 then return false end
    call('HDEL', meta, 'archive', 'archive_address', 'seed')
    call('HSET', meta, 'detached_at', tx.now)
    if tx.archive then call('HSET', meta, 'detached', tx.archive) end
    journal.keep_endings(tx)
    call('UNLINK', tx.keys.journal)
    totals.archived = totals.journaled
  elseif tx.archive and tx.archive ~= args.archive and not args.afresh then
    return false
  else
    if args.afresh or not tx.archive then
      totals.attached_after = totals.journaled
      call('HDEL', meta, 'seed', 'read_to')
    end
    call('HSET', meta, 'archive', args.archive, 'archive_address', args.address)
  end
  return true
end

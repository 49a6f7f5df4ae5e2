-- What recovery needs to know of a partition, whatever state it is in.
local constants = require('constants')
local journal = require('lib.journal')
local phases = require('lib.phases')
local transaction = require('lib.transaction')
local Phase = require('codes.phase')

local call = redis.call

return function(meta, args)
  local tx = transaction.begin(meta, args.epoch)
  if not tx then
    local epoch, format, last_sid = unpack(call('HMGET', meta, 'epoch', 'format', 'sid_serial'))
    -- A process without the archive's setting may have set up an empty installation here.
    local is_blank = not epoch or (epoch ~= args.epoch and not last_sid)
    local is_older = epoch == args.epoch and constants.EARLIER_FORMATS[format]
    return { phase = Phase.CLOSED, is_lost = true, is_foreign = not (is_blank or is_older) }
  end
  phases.check(tx, args.term, args.serial)
  local since = journal.since(tx)
  return {
    phase = tx.phase,
    mark = phases.mark(tx),
    is_lost = call('HEXISTS', meta, 'is_partial') == 1,
    archive = tx.archive,
    archived = tx.totals.archived,
    is_seeding = tx.seed and tx.seed ~= constants.SEEDED,
    is_seeded = tx.seed == constants.SEEDED,
    journal_age = since and math.max(0, tx.now - since),
  }
end

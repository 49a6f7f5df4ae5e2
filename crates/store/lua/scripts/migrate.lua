-- One bounded step of bringing a partition up to this version's format. Its cursor is in the marker, so it goes on
-- after a kill, and any number of processes may take steps. From the first step on, earlier versions refuse it.
-- True once it is done.
local constants = require('constants')
local from_format_1 = require('lib.from_format_1')
local from_format_2 = require('lib.from_format_2')
local subscriptions = require('lib.subscriptions')
local transaction = require('lib.transaction')
local usage = require('lib.usage')
local Totals = require('layout.totals')

local call = redis.call

-- By the format that each starts from: what the marker says meanwhile, and the format that it leads to.
local MIGRATIONS = {
  ['1'] = { meanwhile = '1-to-2', leads_to = '2', steps = from_format_1 },
  ['2'] = { meanwhile = '2-to-3', leads_to = '3', steps = from_format_2 },
}

-- Begins the migration from this format, if there is one.
local function enter(meta, format)
  local migration = MIGRATIONS[format]
  call('HSET', meta, 'format', migration and migration.meanwhile or format)
  if migration then migration.steps.begin(meta) end
end

return function(meta, args)
  local epoch, format = unpack(call('HMGET', meta, 'epoch', 'format'))
  if epoch ~= args.epoch then error({ err = 'NOMARKER ' .. meta }) end
  if format == constants.FORMAT then return true end
  local migration = MIGRATIONS[string.match(format, '^%d+')]
  if format ~= migration.meanwhile then enter(meta, format) end
  call('HSET', meta, 'totals', Totals.encode(Totals.widen(call('HGET', meta, 'totals') or '')))

  local tx = transaction.begin(meta, args.epoch, migration.meanwhile)
  local done = migration.steps.step(tx)
  for _, s in ipairs(tx.loaded) do subscriptions.count(tx.totals, s, 1) end
  usage.save(tx)
  call('HSET', meta, 'totals', Totals.encode(tx.totals))
  if done then enter(meta, migration.leads_to) end
  return done and migration.leads_to == constants.FORMAT
end

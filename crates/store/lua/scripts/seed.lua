-- Takes one step of the first copy to the archive, or begins it. The marker's field `seed` has its stage and cursor.
local archive = require('lib.archive')
local commit = require('lib.commit')
local constants = require('constants')
local facts = require('lib.facts')
local journal = require('lib.journal')
local stages = require('lib.seeding')
local FactKind = require('codes.fact_kind')
local JournalKind = require('codes.journal_kind')

local call = redis.call

-- Returns the first stage.
local function begin(tx)
  local meta = tx.keys.meta
  local is_empty = tx.totals.journaled == 0 and call('HEXISTS', meta, 'is_new') == 1
  call('HSET', meta, 'read_to', tx.now)
  journal.add(tx, JournalKind.SEEDING, '')
  facts.note(tx, FactKind.FIELD, 'meta', 'data_key', call('HGET', meta, 'data_key'))
  return is_empty and #stages + 1 or 1
end

-- Returns the stage to go on with, and its cursor.
local function step(tx)
  local cursor = {}
  for part in string.gmatch(tx.seed, '[^/]+') do cursor[#cursor + 1] = part end
  local stage = tonumber(table.remove(cursor, 1))
  cursor = stages[stage](tx, cursor)
  return cursor and stage or stage + 1, cursor
end

return function(tx, args)
  if not tx.archive or tx.seed == constants.SEEDED or not (tx.seed or args.may_begin) then return { done = true } end
  if tx.seed and not archive.keeps_up(tx) then return { must_wait = true } end
  local stage, cursor
  if tx.seed then stage, cursor = step(tx) else stage = begin(tx) end
  local done = stage > #stages
  if done then journal.add(tx, JournalKind.SEEDED, '') end
  tx.seed = done and constants.SEEDED or stage .. '/' .. table.concat(cursor or {}, '/')
  call('HSET', tx.keys.meta, 'seed', tx.seed)
  commit(tx)
  return { done = done }
end

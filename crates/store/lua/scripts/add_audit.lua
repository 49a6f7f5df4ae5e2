-- Adds an entry to the audit trail, which is the archive's if there is one.
--
-- Otherwise it is in `audit`, after its id and a space. Each source has a list of its ids, and is scored in
-- `audit_sources` by their number. The source with the most loses its oldest, so no one can push out another's entries.
local commands = require('lib.commands')
local journal = require('lib.journal')
local JournalKind = require('codes.journal_kind')

local call = redis.call

-- More than one, so that a trail which is too long shrinks.
local DISPLACED = 2

local function list_of(tx, source)
  return tx.keys.prefix .. 'audited:' .. source
end

local function drop_oldest(tx)
  local source = call('ZRANGE', tx.keys.audit_sources, -1, -1)[1]
  if not source then return end
  local id = call('LPOP', list_of(tx, source)) or ''
  commands.bulk('ZREM', tx.keys.audit, call('ZRANGEBYLEX', tx.keys.audit, '[' .. id .. ' ', '(' .. id .. '!'))
  call('ZADD', tx.keys.audit_sources, call('LLEN', list_of(tx, source)), source)
  call('ZREMRANGEBYSCORE', tx.keys.audit_sources, 0, 0)
end

return function(tx, args)
  if tx.archive then return journal.add(tx, JournalKind.AUDITED, args.entry) end
  if call('ZADD', tx.keys.audit, 0, args.id .. ' ' .. args.entry) == 0 then return end
  call('ZADD', tx.keys.audit_sources, call('RPUSH', list_of(tx, args.source), args.id), args.source)
  for _ = 1, DISPLACED do
    if call('ZCARD', tx.keys.audit) > args.most then drop_oldest(tx) end
  end
end

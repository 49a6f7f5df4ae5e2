-- Begins a new term on the data that a partition now has. Producers then have a while to offer again what they hold.
local constants = require('constants')
local phases = require('lib.phases')
local sessions = require('lib.sessions')
local JournalHeader = require('layout.journal_header')
local Mark = require('layout.mark')
local Phase = require('codes.phase')

local call = redis.call
local max = math.max

-- More subscriptions than can have been made since anyone last saw the partition.
local UNSEEN_SIDS = 1000

local function raise(meta, field, least)
  if (tonumber(call('HGET', meta, field)) or 0) < least then call('HSET', meta, field, string.format('%d', least)) end
end

local function await_sessions(tx, args)
  local has_ended = {}
  for _, session in ipairs(args.ended) do has_ended[session] = true end
  local found = call('HGETALL', tx.keys.sessions)
  for i = 1, #found, 2 do
    if not has_ended[found[i + 1]] then call('HSET', tx.keys.awaited, found[i], found[i + 1]) end
  end
end

return function(tx, args)
  local meta = tx.keys.meta
  local seen = Mark.decode(args.seen)
  phases.require_lock(tx.keys.recoverer, args.token)
  -- A recovery that was cut short has yet to prove anything.
  local is_unfinished = call('HEXISTS', meta, 'ceiling') == 1
  local is_intact = args.is_intact and not is_unfinished
  call('DEL', tx.keys.recoverer, tx.keys.archiver, tx.keys.awaited)
  if call('HDEL', meta, 'is_partial') == 1 then call('HSET', meta, 'recall', args.recall) end
  call('HDEL', meta, 'skipped_through')
  call('HSET', meta, 'node', phases.node(), 'term', args.term)
  tx.term = args.term
  if not is_intact then
    await_sessions(tx, args)
    tx.last_sid = max(tx.last_sid, seen.last_sid) + UNSEEN_SIDS
    call('HSET', meta, 'sid_serial', tx.last_sid)
  end
  raise(meta, 'version_serial', args.term * constants.SERIALS_PER_TERM)
  raise(meta, 'outbox_serial', args.term * constants.SERIALS_PER_TERM)
  raise(meta, 'ceiling', args.ceiling)
  raise(meta, 'seen_serial', seen.serial)
  raise(meta, 'seen_numbered', seen.numbered)
  if args.is_in_doubt then
    call('HSET', meta, 'is_in_doubt', 1)
    tx.totals.journaled = max(tx.totals.journaled, seen.serial)
  end
  if args.must_seed then
    call('HDEL', meta, 'seed')
  elseif tx.seed and tx.seed ~= constants.SEEDED then
    -- A scan's cursor means nothing to another process.
    call('HSET', meta, 'seed', '1/')
  end
  -- The archive may have read entries that this copy has yet to hand over, and the clock may be behind.
  local newest = call('LINDEX', tx.keys.journal, -1)
  local journaled_at = newest and JournalHeader.decode(newest).at or 0
  if tx.seed then raise(meta, 'read_to', max(tx.now, args.archived_at, journaled_at)) end
  sessions.wait_longer(tx)
  phases.enter(tx, Phase.SETTLING)
end

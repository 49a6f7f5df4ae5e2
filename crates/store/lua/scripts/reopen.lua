-- Takes one step towards opening a partition that has been resumed. Unless every producer has been heard from, and
-- nothing else is in doubt, each subscription first skips all the numbers that it may have given.
local commit = require('lib.commit')
local holes = require('lib.holes')
local journal = require('lib.journal')
local phases = require('lib.phases')
local sessions = require('lib.sessions')
local subscriptions = require('lib.subscriptions')
local JournalKind = require('codes.journal_kind')
local Numbering = require('layout.numbering')
local Phase = require('codes.phase')

local call = redis.call
local max = math.max

local STEP = 200
local REASON = 'redis_lost'

local function number(tx, field)
  return tonumber(call('HGET', tx.keys.meta, field)) or 0
end

-- Returns how many holes it made, and whether it is through.
local function skip_numbers(tx)
  local count = number(tx, 'ceiling') - tx.totals.numbered
  local sid = number(tx, 'skipped_through')
  local made = 0
  for _ = 1, STEP * 10 do
    if sid >= tx.last_sid or made == STEP or count <= 0 then break end
    sid = sid + 1
    local s = subscriptions.live(tx, sid)
    if s then
      holes.skip(tx, s, count, REASON)
      made = made + 1
    end
  end
  call('HSET', tx.keys.meta, 'skipped_through', sid)
  return made, sid >= tx.last_sid or count <= 0
end

local function open(tx, numbered)
  local totals = tx.totals
  for _, queue in ipairs(call('HKEYS', tx.keys.awaited)) do sessions.finish(tx, queue) end
  call('DEL', tx.keys.awaited)
  journal.flush(tx)
  totals.numbered = max(totals.numbered, numbered)
  totals.journaled = max(totals.journaled, number(tx, 'seen_serial'))
  if not tx.archive then totals.archived = totals.journaled end
  journal.add(tx, JournalKind.OPENED, Numbering.pack(totals.numbered))
  totals.unsafe_serial = totals.journaled
  call('HDEL', tx.keys.meta, 'ceiling', 'seen_serial', 'seen_numbered', 'is_in_doubt', 'skipped_through', 'deadline')
  phases.enter(tx, Phase.OPEN)
end

return function(tx)
  local result = {}
  if tx.phase == Phase.SETTLING then
    local is_waiting = call('EXISTS', tx.keys.awaited) == 1
    if number(tx, 'is_in_doubt') == 1 or (is_waiting and tx.real_time > number(tx, 'deadline')) then
      call('HSET', tx.keys.meta, 'is_in_doubt', 1)
      phases.enter(tx, Phase.SKIPPING)
    elseif not is_waiting then
      open(tx, number(tx, 'seen_numbered'))
      result.has_opened = true
    end
  elseif tx.phase == Phase.SKIPPING then
    local is_through
    result.holes, is_through = skip_numbers(tx)
    -- Not in the step that made any, whose facts must come first.
    if is_through and result.holes == 0 then
      open(tx, number(tx, 'ceiling'))
      result.has_opened = true
    end
  end
  commit(tx)
  result.more = tx.phase == Phase.SKIPPING
  return result
end

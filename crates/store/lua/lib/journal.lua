-- The journal: what the archive has yet to copy, oldest first. Its entries only name deliveries, whose records are read
-- when they are copied. Without an archive nothing is written, but numbers and facts still take serials, by which a
-- Redis that has gone back in time is told.
local Counters = require('layout.counters')
local JournalHeader = require('layout.journal_header')
local Kind = require('codes.journal_kind')
local Numbering = require('layout.numbering')
local Status = require('codes.subscription_status')

local M = {}
local call = redis.call

-- An entry is read whole, with its payloads.
local MOST_KEYS = 128
local MOST_BYTES = 1024 * 1024

local function push(tx, kind, body)
  local serial = tx.totals.journaled + 1
  tx.totals.journaled = serial
  if tx.archive then
    call('RPUSH', tx.keys.journal, JournalHeader.pack(serial, tx.now, kind) .. body)
  else
    tx.totals.archived = serial
  end
end

local function flush_keys(tx)
  if tx.is_numbering then
    push(tx, Kind.NUMBERED, Numbering.pack(tx.totals.numbered) .. table.concat(tx.journal_keys))
  elseif #tx.journal_keys > 0 then
    push(tx, Kind.DELIVERIES, table.concat(tx.journal_keys))
  else
    return
  end
  tx.journal_keys = {}
  tx.journal_bytes = 0
  tx.is_numbering = false
end

-- Writes what has been noted. Returns the serial that covers it.
function M.flush(tx)
  flush_keys(tx)
  if #tx.facts > 0 then
    push(tx, Kind.FACTS, table.concat(tx.facts))
    tx.facts = {}
  end
  return tx.totals.journaled
end

local function flush_if_full(tx)
  if #tx.journal_keys >= MOST_KEYS or tx.journal_bytes >= MOST_BYTES then flush_keys(tx) end
end

-- Notes a delivery whose record is to be copied. `size` is that of its payload and attempts.
function M.note(tx, key, size)
  if not tx.archive then return end
  tx.journal_keys[#tx.journal_keys + 1] = key
  tx.journal_bytes = tx.journal_bytes + size
  flush_if_full(tx)
end

-- The same for one that was settled. Most are before the entry of their numbering is read, and need no second one.
function M.note_settled(tx, key, size, accepted)
  if accepted <= tx.read_to then M.note(tx, key, size) end
end

-- Counts events that have been numbered, and notes their deliveries. They share one entry, which has the next serial.
function M.note_numbered(tx, count, deliveries, size)
  tx.totals.numbered = tx.totals.numbered + count
  tx.is_numbering = true
  if not tx.archive then return end
  local keys = tx.journal_keys
  for i = 1, #deliveries do keys[#keys + 1] = deliveries[i] end
  tx.journal_bytes = tx.journal_bytes + size
  flush_if_full(tx)
end

function M.add(tx, kind, body)
  if not tx.archive then return end
  M.flush(tx)
  push(tx, kind, body)
end

-- The same for an erasure or a deletion of something that began at `since`. An archive that has been detached may have
-- that too, so the entry waits in `missed` in case it is attached again.
function M.add_ending(tx, kind, body, since)
  if tx.archive then return M.add(tx, kind, body) end
  local detached_at = tonumber(call('HGET', tx.keys.meta, 'detached_at'))
  if detached_at and since <= detached_at then
    call('ZADD', tx.keys.missed, tx.now, JournalHeader.pack(0, 0, kind) .. body)
  end
end

-- The same for those that the archive had yet to copy when it was detached.
function M.keep_endings(tx)
  for _, entry in ipairs(call('LRANGE', tx.keys.journal, 0, -1)) do
    local _, at, kind = JournalHeader.unpack(entry)
    if kind == Kind.ERASED or kind == Kind.TENANT_DELETED then
      call('ZADD', tx.keys.missed, at, JournalHeader.pack(0, 0, kind) .. string.sub(entry, JournalHeader.size + 1))
    end
  end
end

-- Adds the counts of the subscriptions in which this script changed them. Read at a copy, they would include deliveries
-- that the archive does not have as settled, and that a rebuild sends again.
function M.add_counters(tx)
  if not tx.archive then return end
  local rows = {}
  for _, s in ipairs(tx.loaded) do
    if s.has_counted and s.status ~= Status.DELETED then rows[#rows + 1] = Counters.encode(s) end
  end
  if #rows > 0 then M.add(tx, Kind.COUNTED, table.concat(rows)) end
end

-- Whether history with this serial is from before the archive was attached, and so in no entry.
function M.has_missed(tx, serial)
  return serial <= tx.totals.attached_after
end

-- Whether history with this serial may leave Redis.
function M.lets_go(tx, serial)
  return not tx.archive or (serial <= tx.totals.archived and not M.has_missed(tx, serial))
end

-- When the oldest entry was written.
function M.since(tx)
  local entry = tx.totals.journaled > tx.totals.archived and call('LINDEX', tx.keys.journal, 0)
  return entry and JournalHeader.decode(entry).at
end

-- Up to this serial, a loss of Redis can do no unseen harm: the archive has it, or RabbitMQ knows that it has not.
function M.safe(tx)
  return math.max(tx.totals.archived, tx.totals.waived)
end

return M

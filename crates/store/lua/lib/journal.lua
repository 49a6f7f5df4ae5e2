-- The journal: what the archive has yet to copy, oldest first. Its entries only name deliveries, whose records are
-- read when they are copied. Without an archive, nothing is written.
local JournalHeader = require('layout.journal_header')
local Kind = require('codes.journal_kind')

local M = {}

local call = redis.call

-- An entry is read whole, with its payloads.
local MOST_KEYS = 128
local MOST_BYTES = 1024 * 1024

local function push(tx, kind, body)
  local serial = tx.totals.journaled + 1
  tx.totals.journaled = serial
  call('RPUSH', tx.keys.journal, JournalHeader.pack(serial, tx.now, kind) .. body)
end

-- Writes what has been noted. Returns the serial that covers it.
function M.flush(tx)
  if #tx.journal_keys > 0 then
    push(tx, Kind.DELIVERIES, table.concat(tx.journal_keys))
    tx.journal_keys = {}
    tx.journal_bytes = 0
  end
  return tx.totals.journaled
end

-- Notes a delivery that was settled or parked. `size` is that of its payload and attempts.
function M.note(tx, key, size)
  if not tx.archive then return end
  local count = #tx.journal_keys + 1
  tx.journal_keys[count] = key
  tx.journal_bytes = tx.journal_bytes + size
  if count == MOST_KEYS or tx.journal_bytes >= MOST_BYTES then M.flush(tx) end
end

function M.add(tx, kind, body)
  if not tx.archive then return end
  M.flush(tx)
  push(tx, kind, body)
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

return M

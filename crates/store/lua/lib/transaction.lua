-- One run of a script. All that it has read, and all that it has yet to write, is in one table, `tx`. Modules keep
-- nothing of their own, so a function can change only what it is given.
local constants = require('constants')
local keys = require('lib.keys')
local Phase = require('codes.phase')
local Totals = require('layout.totals')

local M = {}

local call = redis.call
local floor = math.floor

-- Nil if the partition's marker is not the one that the caller found at its start.
function M.begin(meta_key, epoch, wanted_format)
  local found_epoch, format, clock_offset, totals, archive, frozen_at, node, term, phase, seed, read_to, last_sid,
    paused_at, resumed_at =
    unpack(call('HMGET', meta_key, 'epoch', 'format', 'clock_offset', 'totals', 'archive', 'frozen_at', 'node', 'term',
      'phase', 'seed', 'read_to', 'sid_serial', 'paused_at', 'resumed_at'))
  if found_epoch ~= epoch or format ~= (wanted_format or constants.FORMAT) then return nil end
  local seconds, microseconds = unpack(call('TIME'))
  return {
    keys = keys.of_partition(meta_key),
    -- In milliseconds. Only tests freeze the clock or move it.
    now = (frozen_at or seconds * 1000 + floor(microseconds / 1000)) + (clock_offset or 0),
    real_time = seconds * 1000 + floor(microseconds / 1000),
    -- Microseconds since that millisecond began.
    micros = microseconds % 1000,
    -- The id of the installation's archive, or false.
    archive = archive,
    -- How far the first copy to that archive has got; false until it has begun.
    seed = seed,
    -- The archiver has not read the journal's entries from after this time.
    read_to = tonumber(read_to) or math.huge,
    -- The Redis process that last served it, how many times it has been recovered, and how far that has got.
    node = node,
    term = tonumber(term) or 0,
    phase = tonumber(phase) or Phase.OPEN,
    last_sid = tonumber(last_sid) or 0,
    -- Since when all sending has been paused, or false; and when the last pause ended.
    paused_at = paused_at and tonumber(paused_at),
    resumed_at = resumed_at and tonumber(resumed_at) or 0,
    -- Names of the records that could not be read, for the caller's log.
    faults = {},
    -- The partition's counts, and their stored form.
    totals = totals and #totals == Totals.size and Totals.decode(totals) or Totals.widen(totals or ''),
    stored_totals = totals,
    -- Subscriptions' states by sid, or false where there is none; the same in the order read; the unreadable sids.
    subs = {},
    loaded = {},
    broken = {},
    -- Tenants' usage, by name.
    usages = {},
    -- What this script has counted for each tenant's day.
    metered = {},
    -- Tenants' tables of remembered ids, by key.
    id_tables = {},
    -- What may be held just now, once it has been worked out.
    limits = false,
    -- Delivery records by their key, or false where there is none; the keys and values to write.
    records = {},
    log_writes = {},
    -- How many bytes of records it has read, since attempts can make them large.
    bytes_read = 0,
    -- The scores and members to add to each index of settled deliveries.
    index_writes = {},
    -- The keys of the deliveries that the journal's next entry is to have, and their size.
    journal_keys = {},
    journal_bytes = 0,
    -- Those are deliveries that have just been numbered.
    is_numbering = false,
    -- Each a packed `Fact`, for an entry of their own.
    facts = {},
  }
end

-- For a script whose caller may wait for replicas. From Redis 7.2, WAIT covers only what its own connection wrote,
-- so a second run that found its work done would pass without them.
function M.always_write(tx)
  call('HINCRBY', tx.keys.meta, 'writes', 1)
end

return M

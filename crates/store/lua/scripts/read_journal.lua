-- Reads the oldest entries of the journal, with all that they name. Records are passed on undecoded, which is quicker.
local commands = require('lib.commands')
local keys = require('lib.keys')
local records = require('lib.records')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local JournalHeader = require('layout.journal_header')
local Kind = require('codes.journal_kind')
local Numbering = require('layout.numbering')
local UnmatchedEvent = require('layout.unmatched_event')
local UnmatchedHeader = require('layout.unmatched_header')

local call = redis.call
local bulk = commands.bulk
local sub = string.sub

-- How much one reading takes.
local ENTRIES = 250
local DELIVERIES = 500
local BYTES = 2 * 1024 * 1024
-- It goes on to the end of a millisecond, up to this many times as much. A record says only in which millisecond it
-- was settled, and the archive tells by that whether it has the entry that counts it.
local OVERRUN = 3
local PAGE = 32
-- With more entries than this left over, the archive is far behind, and no time is spent on looking at them.
local LOOK_AHEAD = 2000
-- A second reader would only repeat the work, so it gets none until the first is done, or has been silent this long.
-- A reader that dies must not hold the others up for the two seconds after which the archive counts as stuck.
local TURN = 1000
local HASH_FROM = Delivery.offset.event + 1
local HASH_TO = Delivery.offset.event + Delivery.width.event

-- Returns the bytes that it added.
local function add_events(tx, read, hashes)
  local wanted = {}
  local bytes = 0
  for _, hash in ipairs(hashes) do
    if not read.seen[hash] then
      read.seen[hash] = true
      read.hashes[#read.hashes + 1] = hash
      wanted[#wanted + 1] = keys.of_event(tx, hash)
    end
  end
  for _, value in ipairs(bulk('MGET', nil, wanted)) do
    read.events[#read.events + 1] = value
    bytes = bytes + (value and #value or 0)
  end
  return bytes
end

local function add_deliveries(tx, read, entry, header_size)
  local listed = records.keys_in(entry, header_size)
  local hashes = {}
  local bytes = 0
  for i, raw in ipairs(bulk('HMGET', tx.keys.log, listed)) do
    read.records[#read.records + 1] = raw
    local sid = DeliveryKey.unpack(listed[i])
    if not read.seen[sid] then
      read.seen[sid] = true
      read.sids[#read.sids + 1] = sid
    end
    if raw then
      hashes[#hashes + 1] = sub(raw, HASH_FROM, HASH_TO)
      bytes = bytes + #raw
    end
  end
  return bytes + add_events(tx, read, hashes)
end

local function add_named(tx, read, entry, kind)
  if kind == Kind.DELIVERIES then return add_deliveries(tx, read, entry, JournalHeader.size) end
  if kind == Kind.NUMBERED then return add_deliveries(tx, read, entry, JournalHeader.size + Numbering.size) end
  if kind ~= Kind.UNMATCHED then return 0 end
  local header = UnmatchedHeader.encode(UnmatchedHeader.decode(entry, JournalHeader.size + 1))
  return add_events(tx, read, records.keys_in(entry, JournalHeader.size + #header, UnmatchedEvent))
end

-- Fetches a page at a time, since a few entries may fill a reading. Returns whether it stopped for being full.
local function add_entries(tx, read, through)
  local page = {}
  local bytes = 0
  for count = 0, math.huge do
    if count % PAGE == 0 then page = call('LRANGE', tx.keys.journal, count, count + PAGE - 1) end
    local entry = page[count % PAGE + 1]
    if not entry then return false end
    local serial, at, kind = JournalHeader.unpack(entry)
    local share = math.max(count / ENTRIES, #read.records / DELIVERIES, #read.hashes / DELIVERIES, bytes / BYTES)
    if share >= OVERRUN or (at ~= read.latest and (share >= 1 or serial > through)) then return serial <= through end
    read.latest = math.max(read.latest, at)
    read.entries[count + 1] = entry
    bytes = bytes + #entry + add_named(tx, read, entry, kind)
  end
end

-- The records that were read may have attempts that only later entries count.
local function later_usage(tx, from)
  local found = {}
  local length = call('LLEN', tx.keys.journal)
  if length - from > LOOK_AHEAD then return found end
  local bytes = 0
  for first = from, length - 1, PAGE do
    for _, entry in ipairs(call('LRANGE', tx.keys.journal, first, first + PAGE - 1)) do
      local _, _, kind = JournalHeader.unpack(entry)
      if kind == Kind.METERED then found[#found + 1] = sub(entry, JournalHeader.size + 1) end
      bytes = bytes + #entry
    end
    if bytes > BYTES then break end
  end
  return found
end

return function(tx, args)
  local read = { entries = {}, records = {}, hashes = {}, events = {}, seen = {}, sids = {}, latest = 0 }
  local holder = call('GET', tx.keys.archiver)
  if not tx.seed or (holder and holder ~= args.reader) then return read end
  read.more = add_entries(tx, read, args.through)
  -- A reader that gets nothing does not come back to end its turn.
  if #read.entries == 0 then return read end
  call('SET', tx.keys.archiver, args.reader, 'PX', TURN)
  read.later_usage = later_usage(tx, #read.entries)
  read.states = bulk('HMGET', tx.keys.state, read.sids)
  if read.latest > tx.read_to then call('HSET', tx.keys.meta, 'read_to', read.latest) end
  return read
end

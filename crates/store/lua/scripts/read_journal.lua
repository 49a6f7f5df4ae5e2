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

local MOST_ENTRIES = 250
local MOST_DELIVERIES = 500
local MOST_BYTES = 2 * 1024 * 1024
-- A second reader would only repeat the work, so it gets none until the first is done, or has been silent this long.
local TURN = 3000
local HASH_FROM = Delivery.offset.event + 1
local HASH_TO = Delivery.offset.event + Delivery.width.event

local function takes_turn(tx, reader)
  local holder = call('GET', tx.keys.archiver)
  return (not holder or holder == reader) and call('SET', tx.keys.archiver, reader, 'PX', TURN)
end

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

local function add_unmatched(tx, read, entry)
  local header = UnmatchedHeader.encode(UnmatchedHeader.decode(entry, JournalHeader.size + 1))
  return add_events(tx, read, records.keys_in(entry, JournalHeader.size + #header, UnmatchedEvent))
end

return function(tx, args)
  local read = { entries = {}, records = {}, hashes = {}, events = {}, seen = {}, sids = {} }
  local length = tx.seed and call('LLEN', tx.keys.journal) or 0
  local latest = 0
  local bytes = 0
  if length == 0 or not takes_turn(tx, args.reader) then return read end
  for i, entry in ipairs(call('LRANGE', tx.keys.journal, 0, MOST_ENTRIES - 1)) do
    if math.max(#read.records, #read.hashes) >= MOST_DELIVERIES or bytes >= MOST_BYTES then break end
    local serial, at, kind = JournalHeader.unpack(entry)
    if serial > args.through then
      length = i - 1
      break
    end
    latest = math.max(latest, at)
    read.entries[i] = entry
    bytes = bytes + #entry
    if kind == Kind.DELIVERIES then bytes = bytes + add_deliveries(tx, read, entry, JournalHeader.size) end
    if kind == Kind.NUMBERED then
      bytes = bytes + add_deliveries(tx, read, entry, JournalHeader.size + Numbering.size)
    end
    if kind == Kind.UNMATCHED then bytes = bytes + add_unmatched(tx, read, entry) end
  end
  read.states = bulk('HMGET', tx.keys.state, read.sids)
  if latest > tx.read_to then call('HSET', tx.keys.meta, 'read_to', latest) end
  read.more = #read.entries < length
  return read
end

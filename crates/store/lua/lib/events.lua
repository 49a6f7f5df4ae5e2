-- Events. Each is one key that its deliveries share: a header, the caller's description and payload, and last the
-- keys of those deliveries, in the order of their sids.
local commands = require('lib.commands')
local constants = require('constants')
local keys = require('lib.keys')
local DeliveryKey = require('layout.delivery_key')
local EventExtras = require('layout.event_extras')
local EventHeader = require('layout.event_header')
local EventInfo = require('layout.event_info')
local RememberedId = require('layout.remembered_id')
local EventState = require('codes.event_state')
local PayloadState = require('codes.payload_state')

local M = {}

local call = redis.call
local format = string.format

-- As text, since Redis would format the number anew for each command.
local HEADER_END = tostring(EventHeader.size - 1)
-- An event from before format 3 has its id in no table, so its key stays as a `RememberedId` until it is this old.
local REMEMBER_ID = 10 * 60 * 1000

function M.cost(length)
  return constants.EVENT_COST + length
end

-- Its score in its tenant's index, `events:<tenant>`.
function M.position(accepted, micros)
  -- Redis would format it as a float, which is far slower.
  return format('%d', accepted * 1000 + micros)
end

-- Returns the key's value, and what it costs. `listed` has the keys of its deliveries. With none, its tenant's list of
-- unmatched events refers to it.
function M.encode(body, state, listed, accepted, micros, digest)
  local count = #listed / DeliveryKey.size
  local cost = M.cost(EventHeader.size + #body + #listed)
  local header = EventHeader.pack(math.max(1, count), accepted, state, count, cost, micros, digest)
  return header .. body .. listed, cost
end

-- Nil if the key holds no event.
function M.header(key)
  local raw = call('GETRANGE', key, '0', HEADER_END)
  return #raw == EventHeader.size and EventHeader.decode(raw) or nil
end

local function write_header(key, header)
  call('SETRANGE', key, '0', EventHeader.encode(header))
end

-- Of the event whose id the key stands for; 0 if that is not known.
function M.digest(key, header)
  if header then return header.digest end
  local raw = call('GET', key)
  return raw and #raw == RememberedId.size and RememberedId.unpack(raw) or 0
end

local function delivery_from_end(key, place)
  local from = -place * DeliveryKey.size
  return DeliveryKey.unpack(call('GETRANGE', key, from, from + DeliveryKey.size - 1))
end

function M.last_sid(key)
  return (delivery_from_end(key, 1))
end

-- Adds deliveries to an event that is stored. Returns what they add to its cost.
function M.extend(key, header, state, listed)
  local count = #listed / DeliveryKey.size
  header.references = header.references + count
  header.deliveries = header.deliveries + count
  header.state = state
  header.cost = header.cost + #listed
  write_header(key, header)
  call('APPEND', key, listed)
  return #listed
end

-- Unless the key holds no event, or one that was taken in at another time. Returns what that adds to its cost.
function M.replace_body(tx, hash, accepted, body)
  local key = keys.of_event(tx, hash)
  local header = M.header(key)
  if not header or header.accepted ~= accepted then return 0 end
  local listed = header.deliveries > 0 and call('GETRANGE', key, -header.deliveries * DeliveryKey.size, -1) or ''
  local before = header.cost
  header.cost = M.cost(EventHeader.size + #body + #listed)
  call('SET', key, EventHeader.encode(header) .. body .. listed)
  return header.cost - before
end

-- Changes one byte, so that it cannot bring back a payload that has been erased meanwhile.
function M.cancel(tx, hash, accepted)
  local key = keys.of_event(tx, hash)
  local header = M.header(key)
  if not header or header.accepted ~= accepted or M.is_erased(tx, hash) then return end
  call('SETRANGE', key, EventHeader.size + EventExtras.offset.payload, string.char(PayloadState.CANCELED))
end

-- The start of an event's key: all but the payload.
function M.head(tx, hash)
  return call('GETRANGE', keys.of_event(tx, hash), 0, EventHeader.size + EventExtras.most + EventInfo.most - 1)
end

local function read_info(head)
  local extras = EventExtras.encode(EventExtras.decode(head, EventHeader.size + 1))
  return EventInfo.decode(head, EventHeader.size + #extras + 1)
end

function M.is_erased(tx, hash)
  local ok, extras = pcall(EventExtras.decode, M.head(tx, hash), EventHeader.size + 1)
  return ok and extras.payload ~= PayloadState.WHOLE
end

-- Its id and type; an empty table if they cannot be read.
function M.info(tx, hash)
  local ok, info = pcall(read_info, M.head(tx, hash))
  return ok and info or {}
end

-- The type of a delivery's event, which may have come from the archive with it.
function M.kind_of(tx, r)
  local ok, info = pcall(read_info, r.archived_event or M.head(tx, r.event))
  return ok and info.kind
end

-- The number that a subscription gave an event, or 0.
function M.number_for(tx, hash, s)
  local key = keys.of_event(tx, hash)
  local header = M.header(key)
  local nearest = 1
  local farthest = header and header.deliveries or 0
  while nearest <= farthest do
    local middle = math.floor((nearest + farthest) / 2)
    local ok, sid, n = pcall(delivery_from_end, key, middle)
    if not ok then break end
    if sid == s.sid then return n end
    if sid > s.sid then nearest = middle + 1 else farthest = middle - 1 end
  end
  return 0
end

-- Adds a reference to a copy from the archive, which is empty if that has none. Returns what that adds to its cost.
function M.restore(tx, hash, value)
  if value == '' then return 0 end
  local key = keys.of_event(tx, hash)
  if call('SET', key, value, 'NX') then return M.cost(#value) end
  local header = M.header(key) or EventHeader.blank()
  header.references = header.references + 1
  write_header(key, header)
  return 0
end

-- Takes references to a tenant's events away, by hash, and frees those that have none left. Returns their cost.
function M.release(tx, tenant, counts)
  local unused = {}
  local hashes = {}
  local freed = 0
  for hash, count in pairs(counts) do
    local key = keys.of_event(tx, hash)
    local header = M.header(key) or EventHeader.blank()
    header.references = header.references - count
    if header.references > 0 then
      write_header(key, header)
    else
      freed = freed + header.cost
      hashes[#hashes + 1] = hash
      local remembered_for = header.state == EventState.NAMED and header.accepted + REMEMBER_ID - tx.now or 0
      if remembered_for > 0 then
        call('SET', key, RememberedId.pack(header.digest), 'PX', remembered_for)
      else
        commands.append(unused, key)
      end
    end
  end
  commands.bulk('DEL', nil, unused)
  commands.bulk('ZREM', keys.of_tenant(tx, tenant, 'events'), hashes)
  return freed
end

return M

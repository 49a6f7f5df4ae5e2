-- Events. Each is one key that its deliveries share: a header, the caller's description and payload, and last the
-- keys of those deliveries.
local commands = require('lib.commands')
local keys = require('lib.keys')
local DeliveryKey = require('layout.delivery_key')
local EventHeader = require('layout.event_header')
local EventInfo = require('layout.event_info')

local M = {}

local call = redis.call

-- An event's id is remembered for at least this long, even if its history goes sooner.
local REMEMBER_ID = 10 * 60 * 1000

function M.encode(tx, body, remember_id, deliveries)
  local count = #deliveries
  local header = EventHeader.pack(count, tx.now, remember_id, count)
  return header .. body .. table.concat(deliveries)
end

-- An empty value keeps an id for a while, so that a repeat is still dropped. False if that time is over.
function M.remember_id(tx, key, accepted)
  local left = accepted + REMEMBER_ID - tx.now
  return left > 0 and call('SET', key, '', 'PX', left)
end

-- The start of an event's key: all but the payload.
function M.head(tx, hash)
  return call('GETRANGE', keys.of_event(tx, hash), 0, EventHeader.size + EventInfo.most - 1)
end

-- Its id and type; an empty table if they cannot be read.
function M.info(tx, hash)
  local ok, info = pcall(EventInfo.decode, M.head(tx, hash), EventHeader.size + 1)
  return ok and info or {}
end

-- The number that a subscription gave an event, or 0.
function M.number_for(tx, hash, s)
  local key = keys.of_event(tx, hash)
  local header = call('GETRANGE', key, 0, EventHeader.size - 1)
  if #header < EventHeader.size then return 0 end
  local list = call('GETRANGE', key, -DeliveryKey.size * EventHeader.decode(header).deliveries, -1)
  for at = 1, #list - DeliveryKey.size + 1, DeliveryKey.size do
    local sid, n = DeliveryKey.unpack(list, at)
    if sid == s.sid then return n end
  end
  return 0
end

local function bit_field(sign, name)
  return sign .. 8 * EventHeader.width[name], tostring(8 * EventHeader.offset[name])
end

local REFERENCES, REFERENCES_AT = bit_field('i', 'references')
local ACCEPTED, ACCEPTED_AT = bit_field('u', 'accepted')
local REMEMBER, REMEMBER_AT = bit_field('u', 'remember_id')

-- Takes references away, by hash, and frees the events that have none left.
function M.release(tx, counts)
  local unused = {}
  for hash, count in pairs(counts) do
    local key = keys.of_event(tx, hash)
    local references, accepted, remember_id = unpack(call('BITFIELD', key,
      'INCRBY', REFERENCES, REFERENCES_AT, -count, 'GET', ACCEPTED, ACCEPTED_AT, 'GET', REMEMBER, REMEMBER_AT))
    if references <= 0 and not (remember_id == 1 and M.remember_id(tx, key, accepted)) then
      commands.append(unused, key)
    end
  end
  commands.bulk('DEL', nil, unused)
end

return M

-- Claims an event's id before the event is published, so that a caller can be told of a repeat at once.
local events = require('lib.events')
local keys = require('lib.keys')
local tenants = require('lib.tenants')
local Reservation = require('codes.reservation')
local Reserved = require('layout.reserved')

local call = redis.call

-- Long enough for a client's retries. After that, the event itself stands for its id.
local LIFETIME = 60 * 1000

return function(tx, args)
  local key = tx.keys.prefix .. 'reserved:' .. args.hash
  local raw = call('GET', key)
  local held = raw and Reserved.decode(raw)
  local deleted_at, event_key = tenants.deleted_at(tx, args.tenant), keys.of_event(tx, args.hash)
  if held and held.at <= deleted_at then held = nil end
  if held and held.token == args.token then return { reservation = Reservation.OWN, at = held.at } end
  if call('EXISTS', event_key) == 1 then
    local header = events.header(event_key)
    if not header or header.accepted > deleted_at then return { reservation = Reservation.USED } end
  end
  if held and not args.force then return { reservation = Reservation.CONTESTED } end
  call('SET', key, Reserved.pack(tx.now, args.token), 'PX', LIFETIME)
  call('SET', keys.of_tenant(tx, args.tenant, 'last_reserved'), args.hash, 'PX', LIFETIME)
  return { reservation = Reservation.OWN, at = tx.now }
end

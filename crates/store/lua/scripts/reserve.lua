-- Claims an event's id before the event is published, so that a caller can be told of a repeat at once.
local events = require('lib.events')
local ids = require('lib.ids')
local items = require('lib.items')
local keys = require('lib.keys')
local shares = require('lib.shares')
local tenants = require('lib.tenants')
local ItemKind = require('codes.item_kind')
local Reservation = require('codes.reservation')
local Reserved = require('layout.reserved')

local call = redis.call

-- Long enough for a client's retries. After that, the event itself stands for its id.
local LIFETIME = 60 * 1000

local function is_used(tx, args, deleted_at)
  local key = keys.of_event(tx, args.hash)
  if call('EXISTS', key) == 0 then return ids.has(tx, args.tenant, args.fingerprint) end
  local header = events.header(key)
  return not header or header.accepted > deleted_at
end

return function(tx, args)
  local name = 'reserved:' .. args.hash
  local raw = call('GET', tx.keys.prefix .. name)
  local earlier = raw and Reserved.decode(raw)
  local deleted_at = tenants.deleted_at(tx, args.tenant)
  if earlier and earlier.at <= deleted_at then earlier = nil end
  if earlier and earlier.token == args.token then
    return { reservation = Reservation.OWN, at = earlier.at, deleted_at = deleted_at }
  end
  if is_used(tx, args, deleted_at) then return { reservation = Reservation.USED } end
  if earlier and not args.force then return { reservation = Reservation.CONTESTED } end
  if shares.has_many_ids(tx, shares.limits(tx, args.limits), args.tenant) then
    return { reservation = Reservation.OVER_SHARE }
  end
  items.put(tx, items.list(tx, ItemKind.RESERVATION, args.tenant), name, Reserved.pack(tx.now, args.token), LIFETIME)
  call('SET', keys.of_tenant(tx, args.tenant, 'last_reserved'), args.hash, 'PX', LIFETIME)
  return { reservation = Reservation.OWN, at = tx.now, deleted_at = deleted_at }
end

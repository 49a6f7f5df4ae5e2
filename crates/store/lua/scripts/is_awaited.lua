-- Whether an event's id is reserved, and the event not numbered yet. What a deleted tenant had does not count.
local events = require('lib.events')
local ids = require('lib.ids')
local keys = require('lib.keys')
local tenants = require('lib.tenants')
local Reserved = require('layout.reserved')

local call = redis.call

return function(tx, args)
  local raw = call('GET', tx.keys.prefix .. 'reserved:' .. args.hash)
  local deleted_at = tenants.deleted_at(tx, args.tenant)
  if not raw or Reserved.decode(raw).at <= deleted_at then return false end
  if ids.has(tx, args.tenant, args.fingerprint) then return false end
  local key = keys.of_event(tx, args.hash)
  local header = events.header(key)
  return call('EXISTS', key) == 0 or (header and header.accepted <= deleted_at)
end

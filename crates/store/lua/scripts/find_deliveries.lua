-- Reads some of a tenant's deliveries, each with its subscription.
local commands = require('lib.commands')
local describe = require('lib.describe')
local subscriptions = require('lib.subscriptions')
local DeliveryKey = require('layout.delivery_key')

return function(tx, args)
  local sids = {}
  local descriptions = {}
  for i, key in ipairs(args.deliveries) do sids[i] = DeliveryKey.unpack(key) end
  subscriptions.load(tx, sids)
  for i, sid in ipairs(sids) do
    local s = subscriptions.live(tx, sid)
    descriptions[i] = s and s.tenant == args.tenant and describe(tx, s)
  end
  return { descriptions = descriptions, records = commands.bulk('HMGET', tx.keys.log, args.deliveries) }
end

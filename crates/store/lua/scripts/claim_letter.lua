-- Takes on the letter of the tenant who has waited longest. Unless it is finished, it comes up again later.
local outages = require('lib.outages')
local Outage = require('layout.outage')

local call = redis.call

return function(tx, args)
  local tenant = call('ZRANGE', tx.keys.letters, '-inf', tx.now - args.wait, 'BYSCORE', 'LIMIT', 0, 1)[1]
  if not tenant then return {} end
  local outage = outages.read(tx, tenant)
  outage.claimed = bit.bor(outage.claimed, outage.due)
  outage.due = 0
  -- Neither is a fact: after a rebuild the letter is simply due again.
  call('HSET', tx.keys.outages, tenant, Outage.encode(outage))
  call('ZADD', tx.keys.letters, tx.now + args.again_after - args.wait, tenant)
  return { tenant = tenant, outage = Outage.encode(outage) }
end

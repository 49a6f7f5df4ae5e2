-- Notes what a tenant has been told, and which of the stages that were claimed are left.
local facts = require('lib.facts')
local outages = require('lib.outages')
local Outage = require('layout.outage')

return function(tx, args)
  -- The tenant has been deleted meanwhile.
  if not redis.call('ZSCORE', tx.keys.letters, args.tenant) then return end
  local outage = Outage.decode(args.outage)
  outage.due = outages.read(tx, args.tenant).due
  outages.write(tx, args.tenant, outage)
  if outage.claimed == 0 and outage.due == 0 then
    facts.remove_member(tx, 'letters', args.tenant)
  elseif outage.claimed == 0 then
    facts.add_member(tx, 'letters', args.tenant, tx.now)
  end
end

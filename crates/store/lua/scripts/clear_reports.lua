-- Takes Tallyhook's own events out of the outbox once they are published, and gives their charges back.
local policy = require('lib.policy')
local usage = require('lib.usage')

local call = redis.call

return function(tx, args)
  local uncharged = call('HGET', tx.keys.meta, 'uncharged_reports') or 0
  for _, entry in ipairs(call('ZRANGE', tx.keys.outbox, '(' .. uncharged, args.up_to, 'BYSCORE')) do
    local report = cjson.decode(string.match(entry, '{.*'))
    usage.charge(tx, report.tenant, 'reports', -policy.REPORT_COST - #entry)
  end
  call('ZREMRANGEBYSCORE', tx.keys.outbox, '-inf', args.up_to)
end

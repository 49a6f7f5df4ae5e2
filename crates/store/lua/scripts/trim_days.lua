-- Drops the oldest days of usage, as far as they pass a bound on how many tenants' days are kept. Returns how many.
local metering = require('lib.metering')

return function(tx, args)
  local first, last = metering.days(tx)
  local kept = 0
  local dropped = 0
  for day = last - 1, first, -1 do
    kept = kept + redis.call('HLEN', metering.key(tx, day))
    if kept > args.most then dropped = dropped + redis.call('UNLINK', metering.key(tx, day)) end
  end
  return dropped
end

-- Reads what Redis has of one tenant's usage, or of the sum of all: the `DayCounts` of each day.
local metering = require('lib.metering')

return function(tx, args)
  local counts = {}
  for day = args.first, args.last do
    counts[#counts + 1] = redis.call('HGET', metering.key(tx, day), args.tenant)
  end
  return counts
end

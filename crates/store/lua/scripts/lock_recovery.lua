-- Takes or renews the right to recover a partition, so that two processes do not both begin. False if another has it.
local keys = require('lib.keys')
local phases = require('lib.phases')

return function(meta, args)
  return phases.lock(keys.of_partition(meta).recoverer, args.token)
end

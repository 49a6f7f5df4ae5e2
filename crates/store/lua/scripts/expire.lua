-- Forgets history that is past its retention, one bounded step at a time.
local commit = require('lib.commit')
local history = require('lib.history')
local records = require('lib.records')

local STEP, MOST_TENANTS = 400, 32

return function(tx, args)
  local left, forgotten = STEP, 0
  local tenants = redis.call('ZRANGE', tx.keys.expiry, '-inf', args.cutoff, 'BYSCORE', 'LIMIT', 0, MOST_TENANTS)
  for _, tenant in ipairs(tenants) do
    if left <= 0 or records.has_read_enough(tx) then break end
    for _, list in ipairs(history.LISTS) do
      local seen, gone = history.trim(tx, tenant, list, args.cutoff, math.max(1, left))
      left, forgotten = left - seen, forgotten + gone
    end
    history.reindex(tx, tenant)
  end
  commit(tx)
  return { forgotten = forgotten, oldest = history.oldest(tx) }
end

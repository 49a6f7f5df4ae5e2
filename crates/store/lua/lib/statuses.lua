-- Which deliveries a replay takes. `job` has a `filter` and a `status`.
local DeliveryStatus = require('codes.delivery_status')
local Filter = require('codes.status_filter')

local M = {}

local OF_FILTER = {
  [Filter.UNDELIVERED] = { DeliveryStatus.PENDING, DeliveryStatus.FAILED, DeliveryStatus.SKIPPED },
  [Filter.UNSUCCESSFUL] = { DeliveryStatus.PENDING, DeliveryStatus.FAILED },
}

-- Each is for one search, in which false stands for any.
function M.listed(job)
  return OF_FILTER[job.filter] or { job.filter == Filter.ONE and job.status }
end

function M.admit(job, wanted)
  for _, status in ipairs(M.listed(job)) do
    if not status or status == wanted then return true end
  end
  return false
end

return M

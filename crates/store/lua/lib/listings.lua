-- The sets that list subscriptions across tenants: `listed:<listing>`, scored by sid.
local Listing = require('codes.listing')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call

local BY_STATUS = { [Status.PAUSED] = Listing.PAUSED, [Status.DISABLED] = Listing.DISABLED }

function M.key(tx, listing)
  return tx.keys.prefix .. 'listed:' .. listing
end

local function by_last_attempt(s)
  return s.last_error ~= '' and s.status ~= Status.DELETED and Listing.FAILING
end

-- Notes where a subscription that has just been read is listed.
function M.note(s)
  s.status_listing = BY_STATUS[s.status]
  s.attempt_listing = by_last_attempt(s)
end

local function move(tx, s, from, to)
  if from then call('ZREM', M.key(tx, from), s.sid) end
  if to then call('ZADD', M.key(tx, to), s.sid, s.sid) end
  if tx.archive then s.is_fact = true end
end

-- Follows what has changed since.
function M.update(tx, s)
  local by_status = BY_STATUS[s.status]
  local by_attempt = by_last_attempt(s)
  if by_status ~= (s.status_listing or nil) then move(tx, s, s.status_listing, by_status) end
  if by_attempt ~= (s.attempt_listing or false) then move(tx, s, s.attempt_listing, by_attempt) end
end

-- For one from before there were listings.
function M.add(tx, s)
  move(tx, s, nil, BY_STATUS[s.status])
  move(tx, s, nil, by_last_attempt(s))
end

return M

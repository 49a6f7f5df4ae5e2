-- The one rule for memory. All that cannot be trimmed comes out of one pool, and each of a tenant's accounts may grow
-- while it is below the share. The share goes with the square of what is free, so each further tenant who fills an
-- account takes less than the one before, and some room is always left for the next.
local policy = require('lib.policy')
local usage = require('lib.usage')
local Limits = require('layout.limits')

local M = {}

local max = math.max

-- With this, one account alone comes to two thirds of the pool.
local BOLDNESS = 6
-- The part of the pool that a backlog which lags must leave free.
local RESERVE = 1 / 8
-- A share is never below this, so that a small tenant goes on however many large ones there are.
local LEAST_SHARE = 32 * 1024
-- But what is slow to go loses even that once the pool is overdrawn by this much, or it could fill Redis for good.
local MOST_OVERDRAWN = 0.4
-- Settings and items get this part of a share.
local SMALL_ACCOUNT = 1 / 4

local function share(pool, free)
  if pool == 0 then return math.huge end
  return BOLDNESS * max(0, free) ^ 2 * pool
end

-- The operator's caps from a packed `Limits`, with the shares as they are at the start of this script.
function M.limits(tx, packed)
  if tx.limits then return tx.limits end
  local limits = Limits.decode(packed)
  local pool = limits.pool
  local free = pool == 0 and 1 or 1 - (limits.elsewhere + tx.totals.backlog + tx.totals.standing) / pool
  local whole = share(pool, free)
  local least = free > -MOST_OVERDRAWN and LEAST_SHARE or 0
  limits.share = max(whole, LEAST_SHARE)
  limits.lagging_share = share(pool, free - RESERVE)
  -- What a subscription that keeps up may hold, even if its tenant's other backlogs are over the share.
  limits.allowance = free > RESERVE / 2 and whole / 4 or 0
  limits.ids = max(whole, least)
  limits.settings = max(whole * SMALL_ACCOUNT, least)
  limits.items = limits.settings
  tx.limits = limits
  return limits
end

-- `account` is 'settings' or 'items'. A backlog is judged for each subscription, by `lib.backlog`.
function M.has_room(tx, limits, tenant, account)
  return usage.of(tx, tenant)[account] < limits[account]
end

-- Whether it would still have room after so many `more`.
function M.has_room_for_ids(tx, limits, tenant, more)
  return usage.ids(usage.of(tx, tenant)) + policy.id_table_cost(more, 0) < limits.ids
end

-- From here on the API refuses its events, which leaves room for those that are queued.
function M.has_many_ids(tx, limits, tenant)
  return usage.ids(usage.of(tx, tenant)) >= limits.ids / 2
end

return M

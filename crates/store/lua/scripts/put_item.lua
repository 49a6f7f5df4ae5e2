-- Stores an item, and charges its tenant.
local items = require('lib.items')
local shares = require('lib.shares')
local AtShare = require('codes.at_share')
local Result = require('codes.result')

local call = redis.call

-- More than one, so that a list which is over its share shrinks.
local DISPLACED = 2

return function(tx, args)
  local key = tx.keys.prefix .. args.name
  local list = items.list(tx, args.kind, args.tenant)
  local present = call('GET', key)
  if present and args.claim_for then return { result = Result.TAKEN, present = present } end
  if not present then
    local has_room = shares.has_room(tx, shares.limits(tx, args.limits), args.tenant, list.field)
    if not has_room and args.at_share == AtShare.REFUSE then return { result = Result.OVER_SHARE } end
    if not has_room and args.at_share == AtShare.DISPLACE then items.remove_first(tx, list, DISPLACED) end
    if args.most and call('ZCARD', list.key) >= args.most then items.remove_first(tx, list, 1) end
  end
  items.put(tx, list, args.name, args.value, args.lifetime)
  items.note(tx, list, args.name, args.value, args.lifetime)
  if args.claim_for then call('PEXPIRE', key, args.claim_for) end
  return { result = Result.DONE }
end

-- Describes subscriptions: one by its id, a page of a tenant's or of a listing, or those whose sids `name` lists.
local commands = require('lib.commands')
local describe = require('lib.describe')
local keys = require('lib.keys')
local listings = require('lib.listings')
local subscriptions = require('lib.subscriptions')
local By = require('codes.lookup_by')
local Status = require('codes.subscription_status')

local call = redis.call

local MOST_BYTES = 2 * 1024 * 1024

local function sids(tx, args)
  if args.by == By.ID then return { call('HGET', tx.keys.ids, args.name) or nil } end
  if args.by == By.SIDS then return cjson.decode(args.name) end
  local list = args.by == By.LISTING and listings.key(tx, args.name) or keys.of_tenant(tx, args.name, 'tenant')
  return call('ZRANGE', list, '(' .. args.after, '+inf', 'BYSCORE', 'LIMIT', 0, args.limit)
end

return function(tx, args)
  subscriptions.load(tx, commands.to_numbers(sids(tx, args)))
  local descriptions = {}
  local bytes = 0
  for _, s in ipairs(tx.loaded) do
    if s.status ~= Status.DELETED and bytes < MOST_BYTES then
      commands.append(descriptions, describe(tx, s))
      bytes = bytes + #descriptions[#descriptions]
    end
  end
  return descriptions
end

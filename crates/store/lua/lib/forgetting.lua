-- Takes deliveries out of the log, and frees their events.
local commands = require('lib.commands')
local events = require('lib.events')
local gaps = require('lib.gaps')
local keys = require('lib.keys')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')

local M = {}

local call = redis.call
local bulk = commands.bulk
local append = commands.append

-- Takes a tenant's records out of the log, and frees the events that nothing refers to any more.
function M.records(tx, tenant, list)
  local gone = {}
  local references = {}
  local attempts = 0
  for i, r in ipairs(list) do
    gone[i] = r.key
    references[r.event] = (references[r.event] or 0) + 1
    tx.records[r.key] = false
    attempts = attempts + #r.attempts
    if r.erased then records.unlist_erased(tx, r) end
  end
  bulk('HDEL', tx.keys.log, gone)
  usage.count_records(usage.of(tx, tenant), -#list, -attempts - events.release(tx, tenant, references))
end

-- Forgets those of the listed deliveries that are still as they were settled at the times given. One that was
-- replayed since is pending again, or has a later entry.
function M.listed(tx, tenant, listed, times)
  local sids = {}
  local forgotten = {}
  local numbers_of = {}
  for i, key in ipairs(listed) do sids[i] = DeliveryKey.unpack(key) end
  subscriptions.load(tx, sids)
  for i, r in ipairs(records.by_keys(tx, listed)) do
    local s = tx.subs[sids[i]]
    if r and s and tx.records[r.key] and r.status ~= DeliveryStatus.PENDING and r.time == times[i] then
      tx.records[r.key] = false
      numbers_of[s] = numbers_of[s] or {}
      append(forgotten, r)
      append(numbers_of[s], r.n)
      if records.INDEX[r.status] then call('ZREM', keys.of_subscription(tx, s, records.INDEX[r.status]), r.n) end
    end
  end
  M.records(tx, tenant, forgotten)
  for s, numbers in pairs(numbers_of) do gaps.add(tx, s, numbers) end
  return #forgotten
end

function M.unmatched(tx, tenant, hashes)
  local references = {}
  for _, hash in ipairs(hashes) do references[hash] = 1 end
  usage.count_records(usage.of(tx, tenant), -#hashes, -events.release(tx, tenant, references))
  return 0
end

return M

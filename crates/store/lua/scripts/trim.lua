-- Forgets the oldest settled deliveries, one bounded step at a time.
local commands = require('lib.commands')
local commit = require('lib.commit')
local history = require('lib.history')
local keys = require('lib.keys')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local HistoryHeader = require('layout.history_header')

local call, append = redis.call, commands.append

local STEP = 400

-- Returns the deliveries' keys, when each was settled, and when the oldest that is left was.
local function take_entries(tx, cutoff)
  local listed, times = {}, {}
  while true do
    local entry = call('LINDEX', tx.keys.history, 0)
    local time = history.time_of(entry)
    if not entry or time > cutoff or #listed >= STEP then return listed, times, time end
    call('LPOP', tx.keys.history)
    for at = HistoryHeader.size + 1, #entry - DeliveryKey.size + 1, DeliveryKey.size do
      append(listed, string.sub(entry, at, at + DeliveryKey.size - 1))
      append(times, time)
    end
  end
end

return function(tx, args)
  local listed, times, oldest = take_entries(tx, args.cutoff)
  local sids, forgotten, numbers_of = {}, {}, {}
  for i, key in ipairs(listed) do sids[i] = DeliveryKey.unpack(key) end
  subscriptions.load(tx, sids)
  for i, r in ipairs(records.by_keys(tx, listed)) do
    local s = tx.subs[sids[i]]
    -- One that was replayed since is pending again, or has a later entry.
    if r and s and tx.records[r.key] and r.status ~= DeliveryStatus.PENDING and r.time == times[i] then
      tx.records[r.key], numbers_of[s] = false, numbers_of[s] or {}
      append(forgotten, r)
      append(numbers_of[s], r.n)
      if records.INDEX[r.status] then call('ZREM', keys.of_subscription(tx, s, records.INDEX[r.status]), r.n) end
    end
  end
  history.forget(tx, forgotten)
  for s, numbers in pairs(numbers_of) do history.mark_gone(tx, s, numbers) end
  commit(tx)
  return { forgotten = #forgotten, oldest = oldest }
end

-- Settled deliveries: noting when each was settled, and taking them out of the log again.
local commands = require('lib.commands')
local events = require('lib.events')
local keys = require('lib.keys')
local records = require('lib.records')
local DeliveryStatus = require('codes.delivery_status')
local HistoryHeader = require('layout.history_header')

local M = {}

local call, bulk, append = redis.call, commands.bulk, commands.append

local DELIVERIES_IN_AN_ENTRY = 256

function M.add(tx, s, n, key, status)
  append(tx.settled, key)
  if status ~= DeliveryStatus.DELIVERED then
    local index = keys.of_subscription(tx, s, records.INDEX[status])
    tx.index_writes[index] = tx.index_writes[index] or {}
    append(tx.index_writes[index], n, n)
  end
end

function M.save(tx)
  for index, entries in pairs(tx.index_writes) do bulk('ZADD', index, entries) end
  local settled = tx.settled
  for first = 1, #settled, DELIVERIES_IN_AN_ENTRY do
    local listed = table.concat(settled, '', first, math.min(first + DELIVERIES_IN_AN_ENTRY - 1, #settled))
    call('RPUSH', tx.keys.history, HistoryHeader.pack(tx.now) .. listed)
  end
end

-- When an entry's deliveries were settled; 0 if it cannot be read.
function M.time_of(entry)
  return entry and #entry >= HistoryHeader.size and HistoryHeader.unpack(entry) or 0
end

-- Takes records out of the log, and frees the events that nothing refers to any more.
function M.forget(tx, list)
  local gone, references = {}, {}
  for i, r in ipairs(list) do
    gone[i], references[r.event], tx.records[r.key] = r.key, (references[r.event] or 0) + 1, false
  end
  bulk('HDEL', tx.keys.log, gone)
  events.release(tx, references)
end

-- Above `bottom`, `gone:<sid>` holds each run of numbers that has left the log, as its first number scored by its
-- last, so that a listing can jump over it.
local function mark_run_gone(tx, s, first, last)
  local gone = keys.of_subscription(tx, s, 'gone')
  if s.trimmed > s.bottom then
    local above = call('ZSCORE', gone, last + 1)
    if above then
      call('ZREM', gone, last + 1)
      last = tonumber(above)
    end
    first = tonumber(call('ZRANGE', gone, first - 1, first - 1, 'BYSCORE')[1]) or first
  end
  if first == s.bottom + 1 then s.bottom = last else call('ZADD', gone, last, first) end
  s.trimmed = math.max(s.trimmed, last)
end

function M.mark_gone(tx, s, numbers)
  table.sort(numbers)
  local first = numbers[1]
  for i, n in ipairs(numbers) do
    if numbers[i + 1] ~= n + 1 then
      mark_run_gone(tx, s, first, n)
      first = numbers[i + 1]
    end
  end
end

return M

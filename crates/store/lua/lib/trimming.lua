-- Shortens tenants' history from its oldest end.
local commands = require('lib.commands')
local forgetting = require('lib.forgetting')
local history = require('lib.history')
local journal = require('lib.journal')
local keys = require('lib.keys')
local records = require('lib.records')
local tenants = require('lib.tenants')
local usage = require('lib.usage')
local DeliveryKey = require('layout.delivery_key')
local HistoryHeader = require('layout.history_header')
local UnmatchedEvent = require('layout.unmatched_event')

local M = {}

local call = redis.call
local min = math.min

-- In the order in which they give way when memory is short.
M.LISTS = { 'unmatched', 'delivered', 'undelivered' }
local ENTRIES_AT_ONCE = 128

-- When an entry's deliveries were settled, and its serial; zeros if it cannot be read.
local function header_of(entry)
  if #entry < HistoryHeader.size then return 0, 0 end
  return HistoryHeader.unpack(entry)
end

local function journal_deliveries(tx, _, listed)
  for i, r in ipairs(records.by_keys(tx, listed)) do journal.note(tx, listed[i], r and r.size + #r.attempts or 0) end
end

-- How to treat a list's entries.
local OF_DELIVERIES = { layout = DeliveryKey, forget = forgetting.listed, journal = journal_deliveries }
local OF_EVENTS = { layout = UnmatchedEvent, forget = forgetting.unmatched, journal = history.journal_unmatched }

-- Puts a list's entry in the journal, and gives it the serial of that. Returns how many it lists.
local function journal_again(tx, tenant, key, kind, entry, index)
  local listed = records.keys_in(entry, HistoryHeader.size, kind.layout)
  kind.journal(tx, tenant, listed)
  call('LSET', key, index, HistoryHeader.pack(header_of(entry), journal.flush(tx)) .. table.concat(listed))
  return #listed
end

-- Does that for history from before the archive was attached, from the entry at `first`.
local function journal_missed(tx, tenant, key, kind, entries, first, most)
  for i = first, #entries do
    local _, serial = header_of(entries[i])
    if most <= 0 or records.has_read_enough(tx) or not journal.has_missed(tx, serial) then return end
    most = most - journal_again(tx, tenant, key, kind, entries[i], i - 1)
  end
end

local function kind_of(list)
  return list == 'unmatched' and OF_EVENTS or OF_DELIVERIES
end

-- Takes one step of the same for a whole list, backwards from its `done` newest entries, since it is trimmed from the
-- other end. Returns how many are then done, or nil if all are.
function M.journal_all_missed(tx, tenant, list, done)
  local key = keys.of_tenant(tx, tenant, list)
  local entries = call('LRANGE', key, -done - ENTRIES_AT_ONCE, -done - 1)
  local budget = ENTRIES_AT_ONCE * 4
  for i = #entries, 1, -1 do
    if budget <= 0 or records.has_read_enough(tx) then break end
    done = done + 1
    if journal.has_missed(tx, select(2, header_of(entries[i]))) then
      budget = budget - journal_again(tx, tenant, key, kind_of(list), entries[i], -done)
    end
  end
  return #entries > 0 and done or nil
end

-- Forgets the start of one list: what was settled up to `cutoff`, and about `most` deliveries at most. Returns how
-- many were listed, and how many of those went. What the archive has yet to copy stays, unless its tenant
-- has been deleted.
function M.trim(tx, tenant, list, cutoff, most)
  local key = keys.of_tenant(tx, tenant, list)
  local totals = tx.totals
  local kind = kind_of(list)
  local taken = 0
  local seen = 0
  local forgotten = 0
  local listed = {}
  local times = {}
  local deleted_at = tenants.deleted_at(tx, tenant)
  local entries = call('LRANGE', key, 0, min(most, ENTRIES_AT_ONCE) - 1)
  for i, entry in ipairs(entries) do
    local time, serial = header_of(entry)
    if time > cutoff or seen >= most or records.has_read_enough(tx) then break end
    local is_wanted = time > deleted_at
    if is_wanted and #entry > HistoryHeader.size and not journal.lets_go(tx, serial) then
      journal_missed(tx, tenant, key, kind, entries, i, most - seen)
      break
    end
    for _, delivery in ipairs(records.keys_in(entry, HistoryHeader.size, kind.layout)) do
      listed[#listed + 1] = delivery
      times[#times + 1] = time
      seen = seen + 1
    end
    taken = taken + 1
    if is_wanted then totals.trimmed_serial = math.max(totals.trimmed_serial, serial) end
    if #listed >= records.STRETCH then
      forgotten, listed, times = forgotten + kind.forget(tx, tenant, listed, times), {}, {}
    end
  end
  if taken > 0 then call('LTRIM', key, taken, -1) end
  return math.max(seen, taken), forgotten + kind.forget(tx, tenant, listed, times)
end

local STEP = 400
local MOST_TENANTS = 32

-- One step of forgetting, from the tenants whose history is oldest. Returns how many deliveries were listed, and how
-- many went.
function M.trim_oldest(tx, cutoff)
  local left = STEP
  local forgotten = 0
  for _, tenant in ipairs(call('ZRANGE', tx.keys.expiry, '-inf', cutoff, 'BYSCORE', 'LIMIT', 0, MOST_TENANTS)) do
    if left <= 0 or records.has_read_enough(tx) then break end
    local its_cutoff = math.max(cutoff, tenants.deleted_at(tx, tenant))
    for _, list in ipairs(M.LISTS) do
      local seen, gone = M.trim(tx, tenant, list, its_cutoff, math.max(1, left))
      left = left - seen
      forgotten = forgotten + gone
    end
    M.reindex(tx, tenant)
  end
  return STEP - left, forgotten
end

-- Brings a tenant's places in `expiry` and `holders` up to date, after its history was trimmed.
function M.reindex(tx, tenant)
  local oldest = nil
  local used = usage.of(tx, tenant)
  for _, list in ipairs(M.LISTS) do
    local key = keys.of_tenant(tx, tenant, list)
    -- With no records, whatever is listed belonged to subscriptions that are deleted.
    if used.records <= 0 then call('UNLINK', key) end
    local entry = call('LINDEX', key, 0)
    if entry then oldest = min(oldest or math.huge, (header_of(entry))) end
  end
  if oldest then
    used.ranked = used.held
    -- What a deleted tenant had is due at once.
    call('ZADD', tx.keys.expiry, oldest > tenants.deleted_at(tx, tenant) and oldest or 0, tenant)
    call('ZADD', tx.keys.holders, used.held, tenant)
  else
    call('ZREM', tx.keys.expiry, tenant)
    call('ZREM', tx.keys.holders, tenant)
  end
end

-- When the partition's oldest history was settled.
function M.oldest(tx)
  local time = commands.first_score(tx.keys.expiry)
  return time and math.max(1, time)
end

return M

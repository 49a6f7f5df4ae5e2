-- Settled deliveries: noting when each was settled, and taking them out of the log again.
--
-- Each tenant has three lists of entries, oldest first: `delivered:<tenant>`, `undelivered:<tenant>`, and for events
-- that matched nothing `unmatched:<tenant>`. A tenant that has any is in `expiry`, scored by its oldest, and in
-- `holders`, scored by the memory that it holds.
local commands = require('lib.commands')
local events = require('lib.events')
local gaps = require('lib.gaps')
local journal = require('lib.journal')
local keys = require('lib.keys')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local usage = require('lib.usage')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local HistoryHeader = require('layout.history_header')
local JournalKind = require('codes.journal_kind')
local UnmatchedEvent = require('layout.unmatched_event')
local UnmatchedHeader = require('layout.unmatched_header')

local M = {}

local call, bulk, append, min = redis.call, commands.bulk, commands.append, math.min

-- In the order in which they give way when memory is short.
M.LISTS = { 'unmatched', 'delivered', 'undelivered' }
local ENTRIES_AT_ONCE = 128

-- Notes a settled delivery for its tenant's lists.
function M.note(tx, s, key, status)
  local used, list = usage.of(tx, s.tenant), status == DeliveryStatus.DELIVERED and 'delivered' or 'undelivered'
  if used[list] then append(used[list], key) else used[list] = { key } end
end

-- The same for a list of keys, which it may keep.
function M.note_delivered(tx, s, listed)
  local used = usage.of(tx, s.tenant)
  if not used.delivered then
    used.delivered = listed
    return
  end
  for i = 1, #listed do append(used.delivered, listed[i]) end
end

-- `size` is that of its payload and attempts.
function M.add(tx, s, n, key, status, size)
  M.note(tx, s, key, status)
  journal.note(tx, key, size)
  if status ~= DeliveryStatus.DELIVERED then
    local index = keys.of_subscription(tx, s, records.INDEX[status])
    tx.index_writes[index] = tx.index_writes[index] or {}
    append(tx.index_writes[index], n, n)
  end
end

local function push(tx, tenant, list, noted, time)
  local header = HistoryHeader.pack(time, journal.flush(tx))
  for first = 1, #noted, records.STRETCH do
    local entry = header .. table.concat(noted, '', first, min(first + records.STRETCH - 1, #noted))
    if call('RPUSH', keys.of_tenant(tx, tenant, list), entry) == 1 then
      call('ZADD', tx.keys.expiry, 'LT', time, tenant)
      call('ZADD', tx.keys.holders, usage.of(tx, tenant).held, tenant)
    end
  end
end

local function journal_unmatched(tx, tenant, hashes)
  journal.add(tx, JournalKind.UNMATCHED, UnmatchedHeader.pack(tenant) .. table.concat(hashes))
end

function M.add_unmatched(tx, tenant, hashes)
  journal_unmatched(tx, tenant, hashes)
  push(tx, tenant, 'unmatched', hashes, tx.now)
end

-- Writes what has been noted, as settled at `time`.
function M.file(tx, time)
  for tenant, used in pairs(tx.usages) do
    if used.delivered then push(tx, tenant, 'delivered', used.delivered, time) end
    if used.undelivered then push(tx, tenant, 'undelivered', used.undelivered, time) end
    used.delivered, used.undelivered = false, false
  end
end

function M.save(tx)
  for index, entries in pairs(tx.index_writes) do bulk('ZADD', index, entries) end
  M.file(tx, tx.now)
end

-- When an entry's deliveries were settled, and its serial; zeros if it cannot be read.
local function header_of(entry)
  if #entry < HistoryHeader.size then return 0, 0 end
  return HistoryHeader.unpack(entry)
end

-- What follows an entry's header: the keys of deliveries, unless another `layout` is given.
function M.keys_in(entry, header_size, layout)
  local listed, size = {}, (layout or DeliveryKey).size
  for at = header_size + 1, #entry - size + 1, size do listed[#listed + 1] = string.sub(entry, at, at + size - 1) end
  return listed
end

-- Takes a tenant's records out of the log, and frees the events that nothing refers to any more.
function M.forget(tx, tenant, list)
  local gone, references, attempts = {}, {}, 0
  for i, r in ipairs(list) do
    gone[i], references[r.event], tx.records[r.key] = r.key, (references[r.event] or 0) + 1, false
    attempts = attempts + #r.attempts
  end
  bulk('HDEL', tx.keys.log, gone)
  usage.count_records(usage.of(tx, tenant), -#list, -attempts - events.release(tx, tenant, references))
end

-- Forgets those of the listed deliveries that are still as they were settled at the times given. One that was
-- replayed since is pending again, or has a later entry.
local function forget_listed(tx, tenant, listed, times)
  local sids, forgotten, numbers_of = {}, {}, {}
  for i, key in ipairs(listed) do sids[i] = DeliveryKey.unpack(key) end
  subscriptions.load(tx, sids)
  for i, r in ipairs(records.by_keys(tx, listed)) do
    local s = tx.subs[sids[i]]
    if r and s and tx.records[r.key] and r.status ~= DeliveryStatus.PENDING and r.time == times[i] then
      tx.records[r.key], numbers_of[s] = false, numbers_of[s] or {}
      append(forgotten, r)
      append(numbers_of[s], r.n)
      if records.INDEX[r.status] then call('ZREM', keys.of_subscription(tx, s, records.INDEX[r.status]), r.n) end
    end
  end
  M.forget(tx, tenant, forgotten)
  for s, numbers in pairs(numbers_of) do gaps.add(tx, s, numbers) end
  return #forgotten
end

local function forget_unmatched(tx, tenant, hashes)
  local references = {}
  for _, hash in ipairs(hashes) do references[hash] = 1 end
  usage.count_records(usage.of(tx, tenant), -#hashes, -events.release(tx, tenant, references))
  return 0
end

local function journal_deliveries(tx, _, listed)
  for i, r in ipairs(records.by_keys(tx, listed)) do journal.note(tx, listed[i], r and r.size + #r.attempts or 0) end
end

-- How to treat a list's entries.
local OF_DELIVERIES = { layout = DeliveryKey, forget = forget_listed, journal = journal_deliveries }
local OF_EVENTS = { layout = UnmatchedEvent, forget = forget_unmatched, journal = journal_unmatched }

-- Puts history from before the archive was attached in the journal, from the entry at `first`.
local function journal_missed(tx, tenant, key, kind, entries, first, most)
  for i = first, #entries do
    local time, serial = header_of(entries[i])
    if most <= 0 or records.has_read_enough(tx) or not journal.has_missed(tx, serial) then return end
    local listed = M.keys_in(entries[i], HistoryHeader.size, kind.layout)
    kind.journal(tx, tenant, listed)
    call('LSET', key, i - 1, HistoryHeader.pack(time, journal.flush(tx)) .. table.concat(listed))
    most = most - #listed
  end
end

-- Forgets the start of one list: what was settled up to `cutoff`, and about `most` deliveries at most. Returns how
-- many were listed, and how many of those went. What the archive has yet to copy stays.
function M.trim(tx, tenant, list, cutoff, most)
  local key, totals = keys.of_tenant(tx, tenant, list), tx.totals
  local kind = list == 'unmatched' and OF_EVENTS or OF_DELIVERIES
  local taken, seen, forgotten, listed, times = 0, 0, 0, {}, {}
  local entries = call('LRANGE', key, 0, min(most, ENTRIES_AT_ONCE) - 1)
  for i, entry in ipairs(entries) do
    local time, serial = header_of(entry)
    if time > cutoff or seen >= most or records.has_read_enough(tx) then break end
    if #entry > HistoryHeader.size and not journal.lets_go(tx, serial) then
      journal_missed(tx, tenant, key, kind, entries, i, most - seen)
      break
    end
    for _, delivery in ipairs(M.keys_in(entry, HistoryHeader.size, kind.layout)) do
      listed[#listed + 1], times[#times + 1], seen = delivery, time, seen + 1
    end
    taken, totals.trimmed_serial = taken + 1, math.max(totals.trimmed_serial, serial)
    if #listed >= records.STRETCH then
      forgotten, listed, times = forgotten + kind.forget(tx, tenant, listed, times), {}, {}
    end
  end
  if taken > 0 then call('LTRIM', key, taken, -1) end
  return math.max(seen, taken), forgotten + kind.forget(tx, tenant, listed, times)
end

local STEP, MOST_TENANTS = 400, 32

-- One step of forgetting, from the tenants whose history is oldest. Returns how many deliveries were listed, and how
-- many went.
function M.trim_oldest(tx, cutoff)
  local left, forgotten = STEP, 0
  for _, tenant in ipairs(call('ZRANGE', tx.keys.expiry, '-inf', cutoff, 'BYSCORE', 'LIMIT', 0, MOST_TENANTS)) do
    if left <= 0 or records.has_read_enough(tx) then break end
    local its_cutoff = math.max(cutoff, tenants.deleted_at(tx, tenant))
    for _, list in ipairs(M.LISTS) do
      local seen, gone = M.trim(tx, tenant, list, its_cutoff, math.max(1, left))
      left, forgotten = left - seen, forgotten + gone
    end
    M.reindex(tx, tenant)
  end
  return STEP - left, forgotten
end

-- Brings a tenant's places in `expiry` and `holders` up to date, after its history was trimmed.
function M.reindex(tx, tenant)
  local oldest, used = nil, usage.of(tx, tenant)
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
  local time = call('ZRANGE', tx.keys.expiry, 0, 0, 'WITHSCORES')[2]
  return time and math.max(1, tonumber(time))
end

return M

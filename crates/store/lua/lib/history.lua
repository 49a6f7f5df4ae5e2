-- Notes when each delivery was settled, so that it can be forgotten in its turn.
--
-- Each tenant has three lists of entries, oldest first: `delivered:<tenant>`, `undelivered:<tenant>`, and for events
-- that matched nothing `unmatched:<tenant>`. A tenant that has any is in `expiry`, scored by its oldest, and in
-- `holders`, scored by the memory that it holds.
local commands = require('lib.commands')
local journal = require('lib.journal')
local keys = require('lib.keys')
local records = require('lib.records')
local usage = require('lib.usage')
local DeliveryStatus = require('codes.delivery_status')
local HistoryHeader = require('layout.history_header')
local JournalKind = require('codes.journal_kind')
local UnmatchedHeader = require('layout.unmatched_header')

local M = {}

local call = redis.call
local bulk = commands.bulk
local append = commands.append
local min = math.min

local function note_in(tx, s, list, key)
  local used = usage.of(tx, s.tenant)
  if used[list] then append(used[list], key) else used[list] = { key } end
end

-- Notes a settled delivery for its tenant's lists.
function M.note(tx, s, key, status)
  note_in(tx, s, status == DeliveryStatus.DELIVERED and 'delivered' or 'undelivered', key)
end

local function add_to_index(tx, s, n, status)
  if status == DeliveryStatus.DELIVERED then return end
  local index = keys.of_subscription(tx, s, records.INDEX[status])
  tx.index_writes[index] = tx.index_writes[index] or {}
  append(tx.index_writes[index], n, n)
end

-- `size` is that of its payload and attempts. `accepted` is when it was numbered, or 0 if it has been archived before.
function M.add(tx, s, n, key, status, size, accepted)
  M.note(tx, s, key, status)
  journal.note_settled(tx, key, size, accepted)
  add_to_index(tx, s, n, status)
end

-- For one that is settled as it is numbered: skipped, or only kept for the feed. Its receiver may not have it yet, so
-- it gives way last.
function M.add_unsent(tx, s, n, key, status)
  note_in(tx, s, 'undelivered', key)
  add_to_index(tx, s, n, status)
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

function M.journal_unmatched(tx, tenant, hashes)
  journal.add(tx, JournalKind.UNMATCHED, UnmatchedHeader.pack(tenant) .. table.concat(hashes))
end

function M.add_unmatched(tx, tenant, hashes)
  M.journal_unmatched(tx, tenant, hashes)
  push(tx, tenant, 'unmatched', hashes, tx.now)
end

-- Writes what has been noted, as settled at `time`.
function M.file(tx, time)
  for tenant, used in pairs(tx.usages) do
    if used.delivered then push(tx, tenant, 'delivered', used.delivered, time) end
    if used.undelivered then push(tx, tenant, 'undelivered', used.undelivered, time) end
    used.delivered = false
    used.undelivered = false
  end
end

function M.save(tx)
  for index, entries in pairs(tx.index_writes) do bulk('ZADD', index, entries) end
  M.file(tx, tx.now)
end

return M

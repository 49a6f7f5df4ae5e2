-- What each tenant has used, day by day. With an archive, what a script has counted goes to the journal. Otherwise it
-- is added to `day:<number>`, which has a field for each tenant, and one with no name for their sum.
local commands = require('lib.commands')
local constants = require('constants')
local journal = require('lib.journal')
local Cause = require('codes.cause')
local DayCounts = require('layout.day_counts')
local JournalKind = require('codes.journal_kind')
local MeteredHeader = require('layout.metered_header')

local M = {}

local call = redis.call

local DAY = 24 * 3600 * 1000
local FIELDS = { 'events', 'delivered', 'failed', 'attempts', 'bytes', 'replayed', 'replay_attempts' }

M.SUM = ''

function M.today(tx)
  return math.floor(tx.now / DAY)
end

-- The first and last day that may be kept.
function M.days(tx)
  return M.today(tx) - constants.DAYS_KEPT, M.today(tx)
end

function M.key(tx, day)
  return tx.keys.prefix .. 'day:' .. day
end

-- What this script has counted for a tenant, for the caller to add to.
function M.of(tx, tenant)
  local counts = tx.metered[tenant]
  if not counts then
    counts = DayCounts.blank()
    tx.metered[tenant] = counts
  end
  return counts
end

function M.count_delivered(counts, count, size)
  counts.delivered = counts.delivered + count
  counts.bytes = counts.bytes + size
end

-- For the members of one request.
function M.count_attempt(tx, s, members, has_succeeded)
  local counts = M.of(tx, s.tenant)
  for i = 1, #members do
    if members[i].cause == Cause.REPLAY then
      counts.replay_attempts = counts.replay_attempts + 1
      if has_succeeded then counts.replayed = counts.replayed + 1 end
    else
      counts.attempts = counts.attempts + 1
      if has_succeeded then M.count_delivered(counts, 1, members[i].size) end
    end
  end
end

local function add(sum, counts)
  for _, name in ipairs(FIELDS) do sum[name] = sum[name] + counts[name] end
  return sum
end

local function add_to_redis(tx)
  local key = M.key(tx, M.today(tx))
  local tenants = { M.SUM }
  local sum = DayCounts.blank()
  for tenant, counts in pairs(tx.metered) do
    tenants[#tenants + 1] = tenant
    add(sum, counts)
  end
  local stored = commands.bulk('HMGET', key, tenants)
  local fields = {}
  for i, tenant in ipairs(tenants) do
    local counts = tx.metered[tenant] or sum
    commands.append(fields, tenant, DayCounts.encode(stored[i] and add(counts, DayCounts.decode(stored[i])) or counts))
  end
  commands.bulk('HSET', key, fields)
  if not stored[1] then call('PEXPIRE', key, (constants.DAYS_KEPT + 1) * DAY) end
end

local function add_to_journal(tx)
  local day = M.today(tx)
  local rows = {}
  for tenant, counts in pairs(tx.metered) do
    rows[#rows + 1] = MeteredHeader.pack(day, tenant) .. DayCounts.encode(counts)
  end
  journal.add(tx, JournalKind.METERED, table.concat(rows))
end

function M.save(tx)
  tx.metered[constants.SYSTEM_TENANT] = nil
  if not next(tx.metered) then return end
  if tx.archive then add_to_journal(tx) else add_to_redis(tx) end
end

-- For a tenant that is deleted. What it used stays in the sum.
function M.forget(tx, tenant)
  local first, last = M.days(tx)
  for day = first, last do call('HDEL', M.key(tx, day), tenant) end
end

-- Moves some of a day to the journal. Returns whether all of it is there, and the next cursor if there was any.
function M.move_to_archive(tx, day, cursor, most)
  local key = M.key(tx, day)
  local sum = call('HGET', key, M.SUM)
  if not sum then return true end
  local next_cursor, found = unpack(call('HSCAN', key, cursor, 'COUNT', most))
  local rows = {}
  sum = DayCounts.decode(sum)
  for i = 1, #found, 2 do
    if found[i] ~= M.SUM and call('HDEL', key, found[i]) == 1 then
      local counts = DayCounts.decode(found[i + 1])
      for _, name in ipairs(FIELDS) do sum[name] = sum[name] - counts[name] end
      rows[#rows + 1] = MeteredHeader.pack(day, found[i]) .. found[i + 1]
    end
  end
  local is_done = next_cursor == '0'
  call('HSET', key, M.SUM, DayCounts.encode(sum))
  if is_done then
    -- What is left of the sum is that of deleted tenants.
    rows[#rows + 1] = MeteredHeader.pack(day, '/' .. tx.keys.prefix) .. DayCounts.encode(sum)
    call('UNLINK', key)
  end
  journal.add(tx, JournalKind.METERED, table.concat(rows))
  return is_done, next_cursor
end

return M

-- Remembers the ids of a tenant's events in about 21 bytes each, so that a repeat is dropped after its event has gone.
--
-- A tenant has two tables: `recent`, and `parked` for the events that may be pending in the archive alone. Each is a
-- hash of buckets, `ids:<table>:<tenant>`, and a bucket is a run of `IdEntry`, oldest first. A table grows by one
-- bucket at a time (linear hashing), so no step is large. It is in `remembering`, scored by the cutoff that is next
-- worth a sweep.
local commands = require('lib.commands')
local keys = require('lib.keys')
local usage = require('lib.usage')
local IdEntry = require('layout.id_entry')
local IdTable = require('codes.id_table')

local M = {}

local call = redis.call
local find = string.find
local sub = string.sub

local SIZE = IdEntry.size
local IDS_PER_BUCKET = 24
local BUCKETS_AT_ONCE = 200
-- A sweep rewrites every bucket, so it waits until this much more has expired.
local SWEEP_EVERY = 2 * 60 * 1000

-- Stands for the digest of an event that only the archive has.
M.UNKNOWN_DIGEST = 0

-- Each table's fields in its tenant's usage, and the start of its name.
local FIELDS = {
  [IdTable.RECENT] = { ids = 'recent_ids', buckets = 'recent_buckets', prefix = IdTable.RECENT .. ':' },
  [IdTable.PARKED] = { ids = 'parked_ids', buckets = 'parked_buckets', prefix = IdTable.PARKED .. ':' },
}

function M.table(tx, which, tenant)
  local name = FIELDS[which].prefix .. tenant
  if not tx.id_tables[name] then
    tx.id_tables[name] = {
      name = name,
      key = tx.keys.prefix .. 'ids:' .. name,
      used = usage.of(tx, tenant),
      fields = FIELDS[which],
      -- By index: the buckets that have been read, and which of them have changed.
      buckets = {},
      changed = {},
    }
  end
  return tx.id_tables[name]
end

local function id_count(t) return t.used[t.fields.ids] end
local function bucket_count(t) return math.max(1, t.used[t.fields.buckets]) end

-- The least power of two that is not below `count`.
local function span_of(count)
  local _, exponent = math.frexp(count - 1)
  return 2 ^ exponent
end

-- `bytes` has a fingerprint at `at`.
local function index_of(count, bytes, at)
  local span = span_of(count)
  local index = struct.unpack('>I4', bytes, at) % span
  return index < count and index or index - span / 2
end

local function read_buckets(t, indexes)
  local wanted = {}
  for _, index in ipairs(indexes) do
    if not t.buckets[index] then
      t.buckets[index] = ''
      wanted[#wanted + 1] = index
    end
  end
  if id_count(t) == 0 then return end
  for i, raw in ipairs(commands.bulk('HMGET', t.key, wanted)) do t.buckets[wanted[i]] = raw or '' end
end

local function bucket_at(t, index)
  if not t.buckets[index] then read_buckets(t, { index }) end
  return t.buckets[index]
end

local function set_bucket(t, index, bucket)
  t.buckets[index] = bucket
  t.changed[index] = true
end

local function prefetch(t, fingerprints)
  if id_count(t) == 0 then return end
  local count = bucket_count(t)
  local indexes = {}
  for i, fingerprint in ipairs(fingerprints) do indexes[i] = index_of(count, fingerprint, 1) end
  read_buckets(t, indexes)
end

-- Reads the buckets that these fingerprints belong in, with one command for each table.
function M.prefetch(tx, tenant, fingerprints)
  prefetch(M.table(tx, IdTable.RECENT, tenant), fingerprints)
  if usage.of(tx, tenant).parked_ids > 0 then prefetch(M.table(tx, IdTable.PARKED, tenant), fingerprints) end
end

local function look_up(t, fingerprint)
  if id_count(t) == 0 then return nil end
  local bucket = bucket_at(t, index_of(bucket_count(t), fingerprint, 1))
  local at = find(bucket, fingerprint, 1, true)
  while at and at % SIZE ~= 1 do at = find(bucket, fingerprint, at + 1, true) end
  return at and IdEntry.decode(bucket, at).digest
end

-- The part of its event's digest that was kept, if the tenant has this id.
function M.recall(tx, tenant, fingerprint)
  local digest = look_up(M.table(tx, IdTable.RECENT, tenant), fingerprint)
  if digest or usage.of(tx, tenant).parked_ids == 0 then return digest end
  return look_up(M.table(tx, IdTable.PARKED, tenant), fingerprint)
end

function M.short_digest(digest)
  return digest % (IdEntry.highest.digest + 1)
end

function M.add(tx, t, fingerprint, digest)
  local index = index_of(bucket_count(t), fingerprint, 1)
  local entry = IdEntry.pack(fingerprint, M.short_digest(digest), math.ceil(tx.now / 1000))
  set_bucket(t, index, bucket_at(t, index) .. entry)
  if id_count(t) == 0 then
    t.used[t.fields.buckets] = 1
    call('ZADD', tx.keys.remembering, tx.now + SWEEP_EVERY, t.name)
  end
  t.used[t.fields.ids] = id_count(t) + 1
end

local function add_bucket(t)
  local new = bucket_count(t)
  local old = new - span_of(new + 1) / 2
  local bucket = bucket_at(t, old)
  local parts = { [old] = {}, [new] = {} }
  for at = 1, #bucket, SIZE do
    commands.append(parts[index_of(new + 1, bucket, at)], sub(bucket, at, at + SIZE - 1))
  end
  set_bucket(t, old, table.concat(parts[old]))
  set_bucket(t, new, table.concat(parts[new]))
  t.used[t.fields.buckets] = new + 1
end

-- Writes the buckets that have changed. It comes before `lib.commit`, which saves the charge.
function M.save(tx)
  for _, t in pairs(tx.id_tables) do
    while id_count(t) > bucket_count(t) * IDS_PER_BUCKET do add_bucket(t) end
    local written = {}
    local emptied = {}
    for index in pairs(t.changed) do
      local bucket = t.buckets[index]
      if bucket == '' then commands.append(emptied, index) else commands.append(written, index, bucket) end
    end
    commands.bulk('HSET', t.key, written)
    commands.bulk('HDEL', t.key, emptied)
  end
end

-- Tells the API to refuse the tenant's events, until its ids are next swept.
function M.note_many(tx, tenant)
  call('SET', keys.of_tenant(tx, tenant, 'many_ids'), '', 'PX', SWEEP_EVERY)
end

-- Notes that the ids of the tenant's events that were parked up to `time` may be known to the archive alone.
function M.leave_to_archive(tx, tenant, time)
  usage.of(tx, tenant).ids_in_archive = time
  M.keep_sweeping(tx, M.table(tx, IdTable.PARKED, tenant), time)
end

function M.keep_sweeping(tx, t, due)
  call('ZADD', tx.keys.remembering, 'NX', due + SWEEP_EVERY, t.name)
end

function M.clear(tx, t)
  call('UNLINK', t.key)
  call('ZREM', tx.keys.remembering, t.name)
  t.used[t.fields.ids] = 0
  t.used[t.fields.buckets] = 0
  t.changed = {}
end

local function forget_in_bucket(t, index, cutoff)
  local bucket = t.buckets[index]
  local at = 1
  while at < #bucket and select(3, IdEntry.unpack(bucket, at)) * 1000 <= cutoff do at = at + SIZE end
  if at == 1 then return end
  set_bucket(t, index, sub(bucket, at))
  t.used[t.fields.ids] = id_count(t) - (at - 1) / SIZE
end

-- Takes one step of forgetting the ids that were added up to `cutoff`. When the sweep is through, the table is not due
-- again until a while after `due`.
function M.sweep(tx, t, cutoff, due)
  local first = tonumber(call('HGET', t.key, 'swept')) or 0
  local last = math.min(first + BUCKETS_AT_ONCE, bucket_count(t)) - 1
  local indexes = {}
  for index = first, last do commands.append(indexes, index) end
  read_buckets(t, indexes)
  for index = first, last do forget_in_bucket(t, index, cutoff) end
  if id_count(t) <= 0 then
    M.clear(tx, t)
  elseif last + 1 < bucket_count(t) then
    call('HSET', t.key, 'swept', last + 1)
  else
    call('HDEL', t.key, 'swept')
    call('ZADD', tx.keys.remembering, due + SWEEP_EVERY, t.name)
  end
end

return M

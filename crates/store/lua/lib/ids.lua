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
local frexp = math.frexp
local sub = string.sub
local unpack_bytes = struct.unpack

local SIZE = IdEntry.size
local DIGESTS = IdEntry.highest.digest + 1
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
  local _, exponent = frexp(count - 1)
  return 2 ^ exponent
end

-- `bytes` has a fingerprint at `at`.
local function index_of(count, span, bytes, at)
  local index = unpack_bytes('>I4', bytes, at) % span
  return index < count and index or index - span / 2
end

local function read_buckets(t, indexes)
  local buckets = t.buckets
  local wanted = {}
  for i = 1, #indexes do
    if not buckets[indexes[i]] then
      buckets[indexes[i]] = ''
      wanted[#wanted + 1] = indexes[i]
    end
  end
  if id_count(t) == 0 then return end
  local found = commands.bulk('HMGET', t.key, wanted)
  for i = 1, #wanted do buckets[wanted[i]] = found[i] or '' end
end

local function set_bucket(t, index, bucket)
  t.buckets[index] = bucket
  t.changed[index] = true
end

-- Reads the bucket that each of these belongs in, and returns their indexes. Each has a `fingerprint`.
local function find_buckets(t, ids)
  local count = bucket_count(t)
  local span = span_of(count)
  local indexes = {}
  for i = 1, #ids do indexes[i] = index_of(count, span, ids[i].fingerprint, 1) end
  read_buckets(t, indexes)
  return indexes
end

local function look_up(t, ids, digests)
  if id_count(t) == 0 then return end
  local indexes = find_buckets(t, ids)
  for i = 1, #ids do
    local fingerprint = ids[i].fingerprint
    local bucket = t.buckets[indexes[i]]
    local at = find(bucket, fingerprint, 1, true)
    while at and at % SIZE ~= 1 do at = find(bucket, fingerprint, at + 1, true) end
    if at then digests[fingerprint] = IdEntry.decode(bucket, at).digest end
  end
end

-- By fingerprint, for those of the ids that the tenant has, the part of the event's digest that was kept.
function M.recall(tx, tenant, ids)
  local digests = {}
  if usage.of(tx, tenant).parked_ids > 0 then look_up(M.table(tx, IdTable.PARKED, tenant), ids, digests) end
  look_up(M.table(tx, IdTable.RECENT, tenant), ids, digests)
  return digests
end

function M.has(tx, tenant, fingerprint)
  return next(M.recall(tx, tenant, { { fingerprint = fingerprint } })) ~= nil
end

function M.short_digest(digest)
  return digest % DIGESTS
end

-- Each has a `fingerprint` and a `digest`.
function M.add(tx, t, ids)
  local indexes = find_buckets(t, ids)
  local seconds = math.ceil(tx.now / 1000)
  for i = 1, #ids do
    local entry = IdEntry.pack(ids[i].fingerprint, M.short_digest(ids[i].digest), seconds)
    set_bucket(t, indexes[i], t.buckets[indexes[i]] .. entry)
  end
  if id_count(t) == 0 then
    t.used[t.fields.buckets] = 1
    call('ZADD', tx.keys.remembering, tx.now + SWEEP_EVERY, t.name)
  end
  t.used[t.fields.ids] = id_count(t) + #ids
end

local function add_bucket(t)
  local new = bucket_count(t)
  local span = span_of(new + 1)
  local old = new - span / 2
  read_buckets(t, { old })
  local bucket = t.buckets[old]
  local parts = { [old] = {}, [new] = {} }
  for at = 1, #bucket, SIZE do
    local part = parts[index_of(new + 1, span, bucket, at)]
    part[#part + 1] = sub(bucket, at, at + SIZE - 1)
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

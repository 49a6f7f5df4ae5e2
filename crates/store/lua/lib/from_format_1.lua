-- The migration from format 1 to format 2.
--
-- It goes through each subscription's records, rewriting them and their events and adding up what each tenant holds.
-- Then it sorts the partition's one list of history into the tenants' own.
local commands = require('lib.commands')
local events = require('lib.events')
local history = require('lib.history')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local policy = require('lib.policy')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Cause = require('codes.cause')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')
local DeliveryV1 = require('layout.delivery_v1')
local EventExtras = require('layout.event_extras')
local EventHeader = require('layout.event_header')
local EventHeaderV1 = require('layout.event_header_v1')
local EventState = require('codes.event_state')
local HistoryHeaderV1 = require('layout.history_header_v1')
local State = require('layout.state')
local Status = require('codes.subscription_status')

local M = {}

local call = redis.call
local bulk = commands.bulk

-- A step's work, counted in records; a rewritten event counts one more for each of so many bytes.
local STEP = 1000
local BYTES_PER_RECORD = 4096

function M.begin(meta)
  call('HSET', meta, 'migrated_sid', 0, 'migrated_number', 0)
  call('UNLINK', keys.of_partition(meta).usage)
end

-- Returns its cost, or 0 if it was met before or cannot be read.
local function rewrite_event(tx, s, hash, n)
  local key = keys.of_event(tx, hash)
  local start = call('GETRANGE', key, 0, EventHeaderV1.size - 1)
  local header = #start == EventHeaderV1.size and EventHeaderV1.decode(start)
  if not header or header.remember_id >= EventState.COMPLETE then return 0 end
  local rest = EventExtras.encode({}) .. call('GETRANGE', key, EventHeaderV1.size, -1)
  header.state = header.remember_id == 1 and EventState.NAMED or EventState.COMPLETE
  header.cost = events.cost(EventHeader.size + #rest)
  header.micros = n % 1000
  call('SET', key, EventHeader.encode(header) .. rest)
  call('ZADD', keys.of_tenant(tx, s.tenant, 'events'), events.position(header.accepted, header.micros), hash)
  return header.cost
end

-- Returns the work done.
local function rewrite_record(tx, s, key, raw)
  if #raw < DeliveryV1.size then return 0 end
  local r = DeliveryV1.decode(raw)
  r.cause = Cause.NEW
  local used = usage.of(tx, s.tenant)
  local cost = rewrite_event(tx, s, r.event, (select(2, DeliveryKey.unpack(key))))
  call('HSET', tx.keys.log, key, Delivery.encode(r))
  usage.count_records(used, 1, #r.attempts + cost)
  if r.status == DeliveryStatus.PENDING and s.pending > 0 then
    s.bytes = s.bytes + #r.attempts
    used.bytes = used.bytes + #r.attempts
  end
  return (cost + #raw) / BYTES_PER_RECORD
end

-- Nil if there is none, or it cannot be read.
local function read_state(tx, sid, is_new)
  local raw = call('HGET', tx.keys.state, sid)
  local s = raw and State.widen(raw)
  if not s or s.status > Status.DELETED or s.tenant == '' then return nil end
  s.sid = sid
  if is_new then
    local used = usage.of(tx, s.tenant)
    used.bytes = used.bytes + s.bytes
    used.pending = used.pending + s.pending
    used.leased = used.leased + s.leased
    s.id = lifecycle.settings(tx, s).id or ''
    s.expired = s.trimmed
    s.failed = call('ZCARD', keys.of_subscription(tx, s, 'failed'))
    s.traceable_from = s.last + 1
    s.attempts_averaged = math.min(policy.MOST_AVERAGED, s.failed + s.sent)
    s.failure_share = s.failed / math.max(1, s.failed + s.sent)
    if subscriptions.in_trouble(s) then call('ZADD', tx.keys.trouble, subscriptions.outstanding(s), sid) end
    -- Format 1 cannot tell idle time from failing, so only what its last attempt saw counts, and at most the time
    -- that its schedule spans.
    s.failing_for = s.failing_since > 0 and math.max(0, math.min(s.last_sent - s.failing_since, s.retry_span)) or 0
  end
  return s
end

-- Goes on from the number after `n`. Returns where it got to, or 0 once it is through; and the work done.
local function migrate_subscription(tx, sid, n, most)
  local s = read_state(tx, sid, n == 0)
  local work = 1
  if not s then return 0, work end
  n = math.max(n, s.bottom)
  repeat
    n = n + 1
    local key = DeliveryKey.pack(sid, n)
    local raw = n <= s.last and call('HGET', tx.keys.log, key)
    work = work + 1 + (raw and rewrite_record(tx, s, key, raw) or 0)
    if not raw then n = tonumber(call('ZSCORE', keys.of_subscription(tx, s, 'gone'), n)) or n end
  until n >= s.last or work >= most
  call('HSET', tx.keys.state, sid, State.encode(s))
  return n < s.last and n or 0, work
end

-- True once it has been through every subscription.
local function migrate_subscriptions(tx)
  local last, sid, n = unpack(call('HMGET', tx.keys.meta, 'sid_serial', 'migrated_sid', 'migrated_number'))
  last = tonumber(last) or 0
  sid = tonumber(sid)
  n = tonumber(n)
  if sid >= last then return true end
  local left = STEP
  while sid < last and left > 0 do
    local work
    n, work = migrate_subscription(tx, sid + 1, n, left)
    left = left - work
    sid = n == 0 and sid + 1 or sid
  end
  call('HSET', tx.keys.meta, 'migrated_sid', sid, 'migrated_number', n)
  return false
end

-- True once the old list is empty.
local function sort_history(tx)
  local seen = 0
  while seen < STEP do
    local entry = call('LPOP', tx.keys.prefix .. 'history')
    if not entry then return true end
    local listed = records.keys_in(entry, HistoryHeaderV1.size)
    for i, r in ipairs(records.by_keys(tx, listed)) do
      local s = r and subscriptions.get(tx, (DeliveryKey.unpack(listed[i])))
      if s then history.note(tx, s, r.key, r.status) end
    end
    if #listed > 0 then history.file(tx, (HistoryHeaderV1.unpack(entry))) end
    seen = seen + #listed + 1
  end
  return false
end

-- True once it is through.
function M.step(tx)
  local done = migrate_subscriptions(tx) and sort_history(tx)
  if done then bulk('HDEL', tx.keys.meta, { 'migrated_sid', 'migrated_number' }) end
  return done
end

return M

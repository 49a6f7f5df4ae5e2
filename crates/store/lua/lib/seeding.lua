-- The first copy to an archive: all that Redis had before its journal began. Each stage is a function that takes one
-- bounded step from a cursor, and returns the next cursor, or nil once it is through. A cursor is a list of texts.
local commands = require('lib.commands')
local facts = require('lib.facts')
local items = require('lib.items')
local journal = require('lib.journal')
local keys = require('lib.keys')
local metering = require('lib.metering')
local policy = require('lib.policy')
local search = require('lib.search')
local subscriptions = require('lib.subscriptions')
local tenants = require('lib.tenants')
local trimming = require('lib.trimming')
local ArchivedBacklog = require('layout.archived_backlog')
local DeliveryStatus = require('codes.delivery_status')
local FactKind = require('codes.fact_kind')
local JournalKind = require('codes.journal_kind')

local call = redis.call

local STEP = 250
local SCANNED_AT_ONCE = 1000

local function note_pairs(tx, kind, key, found, terms)
  for i = 1, #found, 2 do facts.note(tx, kind, key, found[i], found[i + 1], terms) end
end

local function note_hash(tx, key, terms)
  note_pairs(tx, FactKind.FIELD, key, call('HGETALL', tx.keys.prefix .. key), terms)
end

local function note_sorted_set(tx, key)
  note_pairs(tx, FactKind.MEMBER, key, call('ZRANGE', tx.keys.prefix .. key, 0, -1, 'WITHSCORES'))
end

local function note_subscription(tx, s)
  local settings = call('HGET', tx.keys.subs, s.sid) or ''
  local terms = { owner = s.tenant, cost = policy.SUBSCRIPTION_COST + #settings }
  facts.note(tx, FactKind.FIELD, 'subs', s.sid, settings, terms)
  note_hash(tx, 'replays:' .. s.sid)
  s.is_fact = true
  s.has_counted = true
  s.first_parked = subscriptions.last_unparked(s) + 1
  journal.add(tx, JournalKind.BACKLOG, ArchivedBacklog.encode(s))
  -- After the backlog, so that the archive takes them out of it.
  note_sorted_set(tx, 'holes:' .. s.sid)
end

local function copy_subscriptions(tx, cursor)
  local sid = tonumber(cursor[1]) or 1
  local low = tonumber(cursor[2]) or 1
  local work = 0
  while sid <= tx.last_sid and work < STEP do
    local s = subscriptions.live(tx, sid)
    local reached
    if s then
      if low == 1 then note_subscription(tx, s) end
      local high = subscriptions.last_unparked(s)
      local query = { status = DeliveryStatus.PENDING, low = low, high = high, step = 1, limit = STEP }
      local found, gave_up = search(tx, s, query)
      for _, r in ipairs(found) do journal.note(tx, r.key, r.size + #r.attempts) end
      reached = gave_up or (#found == STEP and found[STEP].n)
      work = work + 10 + #found
    end
    if reached then return { sid, reached + 1 } end
    sid = sid + 1
    low = 1
    work = work + 1
  end
  return sid <= tx.last_sid and { sid } or nil
end

local function note_tenant(tx, tenant)
  for _, id in ipairs(call('ZRANGE', keys.of_tenant(tx, tenant, 'keys'), 0, -1)) do
    local terms = { owner = tenant, cost = tenants.key_cost(tx, id) }
    facts.note(tx, FactKind.FIELD, 'keys', id, call('HGET', tx.keys.keys, id) or '', terms)
  end
  note_sorted_set(tx, 'keys:' .. tenant)
  local declaration = call('GET', keys.of_tenant(tx, tenant, 'declared'))
  if declaration then
    local terms = { owner = tenant, cost = tenants.declaration(tx, tenant).cost }
    facts.note(tx, FactKind.STRING, 'declared:' .. tenant, '', declaration, terms)
  end
end

-- The cursor has a tenant, which of its lists of history is next, and how much of that is done.
local function copy_tenants(tx, cursor)
  local tenant = cursor[1] or ''
  local list = tonumber(cursor[2]) or #trimming.LISTS + 1
  local done = tonumber(cursor[3]) or 0
  for _ = 1, STEP do
    if list > #trimming.LISTS then
      tenant = call('ZRANGEBYLEX', tx.keys.tenants, '(' .. tenant, '+', 'LIMIT', 0, 1)[1]
      if not tenant then return nil end
      note_tenant(tx, tenant)
      list = 1
    end
    done = trimming.journal_all_missed(tx, tenant, trimming.LISTS[list], done)
    if done then break end
    list = list + 1
    done = 0
  end
  return { tenant, list, done }
end

local COLLECTIONS = { 'shared', 'sessions', 'sources', 'outages', 'letters' }
for _, name in ipairs({ 'tenants', 'event_types', 'tokens', 'bulk', 'imported' }) do
  for _, suffix in ipairs({ '', ':handles', ':order' }) do
    COLLECTIONS[#COLLECTIONS + 1] = 'records:' .. name .. suffix
  end
end

local function copy_collections(tx, cursor)
  local index = tonumber(cursor[1]) or 1
  local key = COLLECTIONS[index]
  if not key then return nil end
  local is_sorted = key == 'letters' or string.find(key, ':order$')
  local page = call(is_sorted and 'ZSCAN' or 'HSCAN', tx.keys.prefix .. key, cursor[2] or 0, 'COUNT', STEP)
  note_pairs(tx, is_sorted and FactKind.MEMBER or FactKind.FIELD, key, page[2])
  return page[1] == '0' and { index + 1 } or { index, page[1] }
end

local function note_loose_key(tx, key)
  local kind = string.match(key, '^%a+')
  local lifetime = call('PTTL', tx.keys.prefix .. key)
  local terms = { expires = lifetime > 0 and tx.now + lifetime }
  if kind == 'fences' then return note_hash(tx, key, terms) end
  local value = (kind == 'alias' or kind == 'deleted' or kind == 'grant') and call('GET', tx.keys.prefix .. key)
  if not value then return end
  local item_kind, owner = string.match(value, '^%d+\t(%d+)\t([^\t]*)\t')
  if item_kind then
    items.note(tx, items.list(tx, tonumber(item_kind), owner), key, value, lifetime)
  else
    facts.note(tx, FactKind.STRING, key, '', value, terms)
  end
end

-- No index lists these.
local function copy_loose_keys(tx, cursor)
  local page = call('SCAN', cursor[1] or 0, 'MATCH', tx.keys.prefix .. '[adfg]*:*', 'COUNT', SCANNED_AT_ONCE)
  for _, key in ipairs(page[2]) do note_loose_key(tx, string.sub(key, #tx.keys.prefix + 1)) end
  return page[1] ~= '0' and { page[1] } or nil
end

local AUDITED_AT_ONCE = 50

-- The archive alone keeps the trail from now on.
local function move_audit(tx)
  local entries = call('ZRANGE', tx.keys.audit, 0, AUDITED_AT_ONCE - 1)
  for _, entry in ipairs(entries) do journal.add(tx, JournalKind.AUDITED, string.match(entry, ' (.*)')) end
  commands.bulk('ZREM', tx.keys.audit, entries)
  local sources = call('ZRANGE', tx.keys.audit_sources, 0, STEP - 1)
  for _, source in ipairs(sources) do call('UNLINK', tx.keys.prefix .. 'audited:' .. source) end
  commands.bulk('ZREM', tx.keys.audit_sources, sources)
  return #entries + #sources > 0 and {} or nil
end

local function copy_pause(tx)
  if tx.paused_at then facts.note(tx, FactKind.FIELD, 'meta', 'paused_at', tostring(tx.paused_at)) end
  facts.note(tx, FactKind.FIELD, 'meta', 'resumed_at', tostring(tx.resumed_at))
end

-- The cursor has a day, and how far that has been scanned.
local function move_usage(tx, cursor)
  local first, last = metering.days(tx)
  local scanned = cursor[2] or 0
  for day = tonumber(cursor[1]) or first, last do
    local is_done, next_cursor = metering.move_to_archive(tx, day, scanned, STEP)
    if next_cursor then return is_done and { day + 1 } or { day, next_cursor } end
    scanned = 0
  end
end

return { copy_subscriptions, copy_tenants, copy_collections, copy_loose_keys, move_audit, copy_pause, move_usage }

#!lua
-- Numbers events for their subscriptions. Refused whole when Redis is full.
--
-- ARGV[2], [3]  the caps on pending bytes for a subscription and for a tenant
-- ARGV[4]       1 to hold events back at a cap, 0 to log them as skipped
-- ARGV[5]       how many tenants follow, each as its name and the version that the caller matched against
-- then, for each event: its tenant's place (2), payload bytes (3), whether to remember its id (1), its
--               key (20) and its subscriptions' sids (4 each); and its record
-- Result: {a letter for each event, how many subscriptions became ready, how many were skipped}
--@include lifecycle

local ACCEPTED, REPEATED, UNMATCHED, STALE, FULL, UNREADABLE = 'a', 'r', 'u', 's', 'f', 'x'

local sub_cap, tenant_cap, hold_at_cap = tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4] == '1'
local first_event = 6 + 2 * ARGV[5]

-- Once one of a tenant's events is held back, so are its later ones, to keep their order.
local held, names = {}, {}
for i = 6, first_event - 1, 2 do append(names, ARGV[i]) end
for i, version in ipairs(bulk('HMGET', P .. 'versions', names)) do
  local expected = ARGV[5 + 2 * i]
  if expected ~= '' and expected ~= (version or '0') then held[i - 1] = STALE end
end

local events, keys, all_sids = {}, {}, {}
for i = first_event, #ARGV, 2 do
  local tenant, size, remember, key = unpack_bytes('>I2I3Bc20', ARGV[i])
  local sids = {}
  for at = 27, #ARGV[i], 4 do
    local sid = unpack_bytes('>I4', ARGV[i], at)
    sids[#sids + 1], all_sids[#all_sids + 1] = sid, sid
  end
  events[#events + 1] = { tenant = tenant, size = size, remember = remember, key = key, sids = sids, at = i + 1 }
  keys[#keys + 1] = event_key(key)
end
local known, seen = bulk('MGET', nil, keys), {}
load_subs(all_sids)

-- A tenant's cap spares those of its subscriptions that are keeping up.
local function over_cap(s)
  if s.bytes >= sub_cap then return true end
  local keeping_up = s.pending == 0 or (s.status == ACTIVE and s.failing_since == 0 and now - s.last_ok < 60000)
  return usage_of(s).bytes >= tenant_cap and not keeping_up
end

local function takes_events(s)
  return s and s.status ~= UNCONFIRMED and s.status ~= DELETED
end

local function obstacle(event)
  for _, sid in ipairs(event.sids) do
    local s = subs[sid]
    if broken[sid] then return UNREADABLE end
    if hold_at_cap and takes_events(s) and s.status ~= DISABLED and over_cap(s) then
      held[event.tenant] = FULL
      return FULL
    end
  end
end

local skipped = 0

local function number(s, event)
  local overflows = s.status ~= DISABLED and over_cap(s)
  s.last = s.last + 1
  local field = field_of(s, s.last)
  if overflows and s.overflowed == 0 then
    s.overflowed = 1
    report(s, 'subscription.overflowed', { increment_id = s.last, pending = s.pending })
  end
  if overflows or s.status == DISABLED then
    skipped = skipped + 1
    append(log_writes, field, pack(HEAD, SKIPPED, 0, 0, event.size, now, 0, now, event.key))
    add_to_history(s, s.last, field, SKIPPED)
  else
    event.record = event.record or pack(HEAD, PENDING, 0, 0, event.size, now, 0, 0, event.key)
    append(log_writes, field, event.record)
    charge(s, event.size, 1)
    add_fresh(s, event.size)
  end
  return field
end

local payloads = {}

local function accept(event, key, is_known)
  if held[event.tenant] then return held[event.tenant] end
  if is_known or seen[key] then return REPEATED end
  local refusal = obstacle(event)
  if refusal then return refusal end
  seen[key] = true
  local fields = {}
  for _, sid in ipairs(event.sids) do
    if takes_events(subs[sid]) then fields[#fields + 1] = number(subs[sid], event) end
  end
  if #fields == 0 then
    if event.remember == 1 then call('SET', key, '', 'PX', REMEMBER_ID) end
    return UNMATCHED
  end
  local head = pack('>I4I6BI4', #fields, now, event.remember, #fields)
  append(payloads, key, head .. ARGV[event.at] .. table.concat(fields))
  return ACCEPTED
end

always_write()
local letters = {}
for i, event in ipairs(events) do letters[i] = accept(event, keys[i], known[i]) end
bulk('MSET', nil, payloads)
return reply({ table.concat(letters), commit(), skipped })

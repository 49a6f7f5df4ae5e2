-- Writes back what a script changed, with one command for each key, and puts each subscription where
-- it will next be looked for: the `ready` list, or `timers`.
--@include log
--@include pace

local LONGEST_PAUSE = 30 * 24 * 3600 * 1000
local HISTORY_ENTRY = 256

-- Fields of the deliveries that this script settled, and their entries for the indexes by key.
local settled, index_writes = {}, {}

local function add_to_history(s, n, field, status)
  settled[#settled + 1] = field
  if status ~= DELIVERED then
    local key = own(s, INDEX[status])
    index_writes[key] = index_writes[key] or {}
    append(index_writes[key], n, n)
  end
end

local function place(s, ready, timers)
  if s.fresh == 0 then s.cursor, s.fresh_bytes = s.last, 0 end
  if s.pending == 0 then
    s.overflowed = 0
    -- With no backlog to protect, the next delivery follows its own schedule.
    if s.opened > 0 then close_breaker(s) end
  end
  local at = next_request(s)
  if s.status == PAUSED then at = max(now + 1, s.changed + LONGEST_PAUSE) end
  if not at then return end
  at = max(at, s.crowded_until or 0)
  if at > now then
    -- A timer is only ever brought forward. One that fires early costs a look and is set again.
    if s.wake == 0 or at < s.wake then
      s.wake = at
      append(timers, at, s.sid)
    end
  elseif s.ready == 0 then
    s.ready = now
    append(ready, s.sid)
  end
end

local function save_subs()
  local states, ready, timers, troubled, mended = {}, {}, {}, {}, {}
  for _, s in ipairs(loaded) do
    place(s, ready, timers)
    count(s, 1)
    if s.status == DELETED and s.chore == NO_CHORE and s.leased == 0 then
      call('HDEL', P .. 'state', s.sid)
      call('ZREM', P .. 'timers', s.sid)
    else
      local raw = encode_state(s)
      if raw ~= s.raw then append(states, s.sid, raw) end
    end
    if in_trouble(s) then
      append(troubled, s.pending, s.sid)
    elseif s.was_in_trouble then
      append(mended, s.sid)
    end
  end
  bulk('HSET', P .. 'state', states)
  bulk('RPUSH', P .. 'ready', ready)
  bulk('ZADD', P .. 'timers', timers)
  bulk('ZADD', P .. 'trouble', troubled)
  bulk('ZREM', P .. 'trouble', mended)
  return #ready
end

local function save_usages()
  local held, idle = {}, {}
  for tenant, usage in pairs(usages) do
    if usage.bytes > 0 or usage.leased > 0 then
      local raw = pack('>dd', usage.bytes, usage.leased)
      if raw ~= usage.raw then append(held, tenant, raw) end
    elseif usage.raw then
      append(idle, tenant)
    end
  end
  bulk('HSET', P .. 'usage', held)
  bulk('HDEL', P .. 'usage', idle)
end

-- Returns how many subscriptions became ready.
local function commit()
  bulk('HSET', P .. 'log', log_writes)
  for key, entries in pairs(index_writes) do bulk('ZADD', key, entries) end
  for first = 1, #settled, HISTORY_ENTRY do
    local fields = table.concat(settled, '', first, min(first + HISTORY_ENTRY - 1, #settled))
    call('RPUSH', P .. 'history', pack('>I6', now) .. fields)
  end
  local became_ready = save_subs()
  save_usages()
  local raw = encode_totals(totals)
  if raw ~= meta[4] then call('HSET', KEYS[1], 'totals', raw) end
  return became_ready
end

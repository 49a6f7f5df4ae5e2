#!lua flags=allow-oom
-- Wakes subscriptions whose time has come, and takes back leases whose holders have gone quiet.
--
-- Result: {ready, how late the first timer was, leases taken back, more to do, chores, outbox,
--          when the oldest history was settled, since when the first ready one has waited, totals}
--@include settle

local STEP = 250

local timers = call('ZRANGE', P .. 'timers', '-inf', now, 'BYSCORE', 'LIMIT', 0, STEP, 'WITHSCORES')
local sids = {}
for i = 1, #timers, 2 do append(sids, tonumber(timers[i])) end
bulk('ZREM', P .. 'timers', sids)
load_subs(sids)
for _, s in ipairs(loaded) do
  s.wake = 0
  if s.status == PAUSED and now >= s.changed + LONGEST_PAUSE then disable(s, 'paused') end
end

local expired, taken_back, moved = call('ZRANGE', P .. 'leases', '-inf', now, 'BYSCORE', 'LIMIT', 0, STEP), 0, 0
for _, name in ipairs(expired) do
  if moved >= 2 * STEP then break end
  local sid, n = read_lease(name)
  load_subs({ sid })
  local s = subs[sid]
  if s then
    local members = end_lease(s, n, load_records(s, { n })[1])
    hand_back(s, n, members)
    moved = moved + #members
  end
  call('ZREM', P .. 'leases', name)
  taken_back = taken_back + 1
end
commit()

local oldest = call('LINDEX', P .. 'history', 0)
local first = call('LINDEX', P .. 'ready', 0)
local head = first and live_sub(tonumber(first))
return reply({
  call('LLEN', P .. 'ready'),
  timers[2] and now - timers[2] or false,
  taken_back,
  (#sids == STEP or #expired == STEP or taken_back < #expired) and 1 or 0,
  call('SCARD', P .. 'chores'),
  call('ZCARD', P .. 'outbox'),
  oldest and #oldest >= 6 and unpack_bytes('>I6', oldest) or 0,
  head and head.ready or 0,
  call('HGET', KEYS[1], 'totals'),
})

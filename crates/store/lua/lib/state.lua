-- A subscription's running state: one packed field of the `state` hash, read once and written once.
--@include partition

local UNCONFIRMED, ACTIVE, PAUSED, DISABLED, DELETED = 0, 1, 2, 3, 4
local CONFIRM, FAREWELL = 1, 2
local NO_CHORE, SKIP, PURGE, SWEEP = 0, 1, 2, 3

--@record state
--  status         B
--  changed        I6  when the status last changed
--  version        I4  of the settings, which are copied here as far as scripts need them:
--  max_in_flight  I2
--  ordered        B
--  rate           d   0 for none
--  batch_events   I2  0 for no batching
--  batch_bytes    I4
--  batch_wait     I4
--  timeout        I4
--  span           I6  the retry schedule's total time
--  on_exhausted   B
--  last           I6  the last number given
--  cursor         I6  pending numbers above this are fresh: in no set, and never tried
--  bottom         I6  every number up to this has left the log
--  trimmed        I6  the highest number that has left the log
--  pending        I6  fresh, waiting or leased
--  bytes          I6  of what is pending
--  fresh          I6
--  fresh_bytes    I6
--  fresh_since    I6
--  waiting        I6  the size of `waiting:<sid>`
--  next_due       I6  when the next waiting one may go
--  leased         I4  requests in flight
--  window         I2
--  tokens         d   of the rate limit,
--  refilled       I6  as of this time
--  ready          I6  since when it has been in the `ready` list
--  wake           I6  its score in `timers`
--  run            I4  signs in a row that the endpoint is down
--  opened         I6  when the breaker opened
--  probes         I4  that have failed since
--  probe_at       I6
--  failing_since  I6
--  last_ok        I6
--  last_sent      I6
--  sent           I6
--  chore          B
--  overflowed     B
--  notice         B   which message about the subscription itself was last issued,
--  notice_issued  I6
--  notice_due     I6  and when it is next to be sent
--  notice_tries   B
--  tenant         s
--  last_error     s
--@end

--@record totals
--  pending      d
--  waiting      d
--  leased       d
--  unconfirmed  d
--  active       d
--  paused       d
--  disabled     d
--  breakers     d
--  delivered    d  these three only ever grow
--  failures     d
--  lateness     d
--@end

local totals = decode_totals(meta[4] or string.rep('\0', 88))

-- By sid; false where there is none. `loaded` keeps the order, and `broken` marks the unreadable.
local subs, loaded, broken = {}, {}, {}

local function in_trouble(s)
  return s.status ~= DELETED and (s.failing_since > 0 or s.status == DISABLED or s.overflowed == 1)
end

local STATUS_TOTAL = { [UNCONFIRMED] = 'unconfirmed', 'active', 'paused', 'disabled' }

-- A subscription is taken out of the totals when loaded and put back when saved, so they cannot drift.
local function count(s, sign)
  totals.pending = totals.pending + sign * s.pending
  totals.waiting = totals.waiting + sign * s.waiting
  totals.leased = totals.leased + sign * s.leased
  if s.opened > 0 then totals.breakers = totals.breakers + sign end
  local name = STATUS_TOTAL[s.status]
  if name then totals[name] = totals[name] + sign end
end

local function load_subs(sids)
  local wanted = {}
  for i = 1, #sids do
    local sid = sids[i]
    if subs[sid] == nil then
      subs[sid] = false
      wanted[#wanted + 1] = sid
    end
  end
  local raws = bulk('HMGET', P .. 'state', wanted)
  for i = 1, #wanted do
    local sid, raw = wanted[i], raws[i]
    if raw then
      local ok, s = pcall(decode_state, raw)
      if ok and s.status <= DELETED then
        s.sid, s.raw, s.was_in_trouble = sid, raw, in_trouble(s)
        count(s, -1)
        subs[sid], loaded[#loaded + 1] = s, s
      else
        broken[sid] = true
        append(faults, 'field ' .. sid .. ' of ' .. P .. 'state')
      end
    end
  end
end

local function blank_sub(sid, tenant)
  local s = decode_state(string.rep('\0', 256))
  s.sid, s.tenant = sid, tenant
  append(loaded, s)
  return s
end

-- The subscription, unless it is missing or deleted.
local function live_sub(sid)
  load_subs({ sid })
  local s = subs[sid]
  return s and s.status ~= DELETED and s
end

-- The name of one of a subscription's own keys.
local function own(s, kind)
  return P .. kind .. ':' .. s.sid
end

-- What a tenant's subscriptions hold together.
local usages = {}

local function usage_of(s)
  local usage = usages[s.tenant]
  if not usage then
    local raw = call('HGET', P .. 'usage', s.tenant)
    usage = { raw = raw, bytes = 0, leased = 0 }
    if raw and #raw == 16 then usage.bytes, usage.leased = unpack_bytes('>dd', raw) end
    usages[s.tenant] = usage
  end
  return usage
end

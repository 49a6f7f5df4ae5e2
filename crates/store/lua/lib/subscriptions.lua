-- Reads subscriptions' running state. Each is read once, changed in place, and written back by `lib.commit`.
local commands = require('lib.commands')
local constants = require('constants')
local journal = require('lib.journal')
local listings = require('lib.listings')
local policy = require('lib.policy')
local State = require('layout.state')
local Status = require('codes.subscription_status')

local M = {}

local bulk = commands.bulk
local append = commands.append
local decode = State.decode

-- The fields that format 2 did not have.
local SINCE_FORMAT_2 = string.rep('\0', State.size - constants.STATE_SIZE_2)

function M.in_trouble(s)
  return s.status ~= Status.DELETED and (s.failing_since > 0 or s.status == Status.DISABLED or s.overflowed
    or policy.fails_often(s.failure_share, s.attempts_averaged))
end

-- It has no URL, so its events are only kept for the feed.
function M.is_feed_only(s)
  return s.max_in_flight == 0
end

-- How many of its pending deliveries wait for the archive to give them back.
local function in_archive(s)
  return s.parked - s.parked_holes + s.restore_left
end

function M.outstanding(s)
  return s.pending + in_archive(s) + s.failed
end

-- Its score in `trouble`. Skipped deliveries have no count, so for one that skips it takes all that is not delivered.
function M.trouble_score(s)
  if s.status ~= Status.DISABLED and not s.overflowed then return M.outstanding(s) end
  return math.max(M.outstanding(s), s.last - math.max(s.sent - s.undone, s.expired))
end

function M.last_unparked(s)
  return s.last - s.parked
end

-- Whether its next parked deliveries are to be sent or skipped soon.
function M.wants_parked(s)
  if s.parked == 0 then return false end
  return M.last_unparked(s) < s.skip_to or (s.status == Status.ACTIVE and s.fresh < policy.FRESH_AHEAD)
end

-- The same, for those that are to come back after a rebuild.
function M.wants_restored(s)
  return s.restore_next > 0 and (s.restore_next <= s.skip_to or s.status == Status.ACTIVE)
end

local TOTAL_OF = {
  [Status.UNCONFIRMED] = 'unconfirmed',
  [Status.ACTIVE] = 'active',
  [Status.PAUSED] = 'paused',
  [Status.DISABLED] = 'disabled',
}

-- A subscription is taken out of the totals when read and put back when written, so they cannot drift.
function M.count(totals, s, sign)
  totals.pending = totals.pending + sign * s.pending
  totals.waiting = totals.waiting + sign * s.waiting
  totals.leased = totals.leased + sign * s.leased
  totals.parked = totals.parked + sign * in_archive(s)
  if s.opened > 0 then totals.open_breakers = totals.open_breakers + sign end
  local name = TOTAL_OF[s.status]
  if name then totals[name] = totals[name] + sign end
end

-- Reads these into `tx.subs`.
function M.load(tx, sids)
  local subs = tx.subs
  local wanted = {}
  for i = 1, #sids do
    local sid = sids[i]
    if subs[sid] == nil then
      subs[sid] = false
      wanted[#wanted + 1] = sid
    end
  end
  local stored = bulk('HMGET', tx.keys.state, wanted)
  for i = 1, #wanted do
    local sid = wanted[i]
    local raw = stored[i]
    if raw then
      local ok, s = pcall(decode, raw)
      if not ok then ok, s = pcall(decode, raw .. SINCE_FORMAT_2) end
      if ok and s.status <= Status.DELETED then
        s.was_in_trouble = M.in_trouble(s)
        listings.note(s)
        s.sid = sid
        s.stored = raw
        s.is_withholding = s.unsafe_serial > journal.safe(tx)
        M.count(tx.totals, s, -1)
        subs[sid] = s
        append(tx.loaded, s)
      else
        tx.broken[sid] = true
        append(tx.faults, 'field ' .. sid .. ' of ' .. tx.keys.state)
      end
    end
  end
end

function M.get(tx, sid)
  if tx.subs[sid] == nil then M.load(tx, { sid }) end
  return tx.subs[sid]
end

-- The subscription, unless it is missing or deleted.
function M.live(tx, sid)
  local s = M.get(tx, sid)
  return s and s.status ~= Status.DELETED and s
end

function M.sid_of(tx, id)
  return tonumber(redis.call('HGET', tx.keys.ids, id) or 0)
end

function M.create(tx, sid, tenant, id)
  local s = State.blank()
  s.sid = sid
  s.tenant = tenant
  s.id = id
  append(tx.loaded, s)
  return s
end

return M

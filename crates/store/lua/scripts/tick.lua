-- Wakes subscriptions whose time has come, and takes back leases whose holders have gone quiet.
local commands = require('lib.commands')
local commit = require('lib.commit')
local journal = require('lib.journal')
local lifecycle = require('lib.lifecycle')
local pacing = require('lib.pacing')
local pause = require('lib.pause')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local trimming = require('lib.trimming')
local withholding = require('lib.withholding')
local Lease = require('layout.lease')
local Status = require('codes.subscription_status')

local call = redis.call

local STEP = 250
local MOST_DELIVERIES = 500

-- Returns whether more may be due, and how late the first was.
local function fire_timers(tx)
  local timers = call('ZRANGE', tx.keys.timers, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, STEP, 'WITHSCORES')
  if #timers == 0 then return false end
  local sids = {}
  for i = 1, #timers, 2 do commands.append(sids, tonumber(timers[i])) end
  commands.bulk('ZREM', tx.keys.timers, sids)
  subscriptions.load(tx, sids)
  for _, s in ipairs(tx.loaded) do
    s.wake = 0
    if s.status == Status.PAUSED and tx.now >= pause.counting_from(tx, s.changed) + policy.LONGEST_PAUSE then
      lifecycle.disable(tx, s, 'paused')
    end
  end
  return #sids == STEP, tx.now - timers[2]
end

-- Returns whether more may have expired, and how many it took back.
local function expire_leases(tx)
  local expired = call('ZRANGE', tx.keys.leases, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, STEP)
  local moved = 0
  for i, lease in ipairs(expired) do
    if moved >= MOST_DELIVERIES or records.has_read_enough(tx) then return true, i - 1 end
    local sid, n = Lease.unpack(lease)
    local s = subscriptions.get(tx, sid)
    if s then
      local members = queue.end_leases(tx, s, { n })
      queue.hand_back(tx, s, n, members)
      moved = moved + #members
    end
    call('ZREM', tx.keys.leases, lease)
  end
  return #expired == STEP, #expired
end

-- Since when the first in a line has waited for a deliverer, outside a pause.
-- Those who have nothing to send any more leave it.
local function first_in_line(tx, line)
  if tx.paused_at then return nil end
  for _ = 1, STEP do
    local sid = call('LINDEX', line, 0)
    if not sid then return nil end
    local s = subscriptions.get(tx, tonumber(sid))
    local due = s and pacing.next_request(tx, s)
    if due and due <= tx.now then return pause.counting_from(tx, s.ready) end
    call('LPOP', line)
    if s then s.ready = 0 end
  end
end

return function(tx)
  local more_timers, lag = fire_timers(tx)
  local more_leases, leases_expired = expire_leases(tx)
  local ahead_since = first_in_line(tx, tx.keys.ready_ahead)
  local others_since = first_in_line(tx, tx.keys.ready)
  local more_withheld = withholding.release(tx)
  commit(tx)
  return {
    now = tx.now,
    ready = not tx.paused_at and call('EXISTS', tx.keys.ready_ahead, tx.keys.ready) > 0,
    ready_since = ahead_since and others_since and math.min(ahead_since, others_since) or ahead_since or others_since,
    paused_at = tx.paused_at,
    lag = lag,
    leases_expired = leases_expired,
    more = more_timers or more_leases or more_withheld,
    work = call('EXISTS', tx.keys.agenda),
    bulk = call('ZRANGEBYLEX', tx.keys.prefix .. 'records:bulk:order', '(open', '+', 'LIMIT', 0, 1)[1] ~= nil,
    reports = call('EXISTS', tx.keys.outbox),
    next_lapse = commands.first_score(tx.keys.lapsing),
    oldest_ids = commands.first_score(tx.keys.remembering),
    first_watched = commands.first_score(tx.keys.watched),
    first_letter = commands.first_score(tx.keys.letters),
    recalls_ids = call('HEXISTS', tx.keys.meta, 'recall'),
    parked = tx.totals.parked > 0,
    in_flight = tx.totals.leased > 0,
    oldest_history = trimming.oldest(tx),
    journal_since = journal.since(tx),
    totals = call('HGET', tx.keys.meta, 'totals'),
  }
end

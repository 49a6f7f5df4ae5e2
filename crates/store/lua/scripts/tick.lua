-- Wakes subscriptions whose time has come, and takes back leases whose holders have gone quiet.
local commands = require('lib.commands')
local commit = require('lib.commit')
local journal = require('lib.journal')
local lifecycle = require('lib.lifecycle')
local policy = require('lib.policy')
local queue = require('lib.queue')
local records = require('lib.records')
local subscriptions = require('lib.subscriptions')
local trimming = require('lib.trimming')
local Lease = require('layout.lease')
local Status = require('codes.subscription_status')

local call = redis.call

local STEP, MOST_DELIVERIES = 250, 500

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
    if s.status == Status.PAUSED and tx.now >= s.changed + policy.LONGEST_PAUSE then
      lifecycle.disable(tx, s, 'paused')
    end
  end
  return #sids == STEP, tx.now - timers[2]
end

-- Returns whether more may have expired, and how many it took back.
local function expire_leases(tx)
  local expired, moved = call('ZRANGE', tx.keys.leases, '-inf', tx.now, 'BYSCORE', 'LIMIT', 0, STEP), 0
  for i, lease in ipairs(expired) do
    if moved >= MOST_DELIVERIES or records.has_read_enough(tx) then return true, i - 1 end
    local sid, n = Lease.unpack(lease)
    local s = subscriptions.get(tx, sid)
    if s then
      local members = queue.end_lease(tx, s, n, records.by_numbers(tx, s, { n })[1])
      queue.hand_back(tx, s, n, members)
      moved = moved + #members
    end
    call('ZREM', tx.keys.leases, lease)
  end
  return #expired == STEP, #expired
end

return function(tx)
  local more_timers, lag = fire_timers(tx)
  local more_leases, leases_expired = expire_leases(tx)
  commit(tx)
  local first_ready = call('LINDEX', tx.keys.ready, 0)
  local head = first_ready and subscriptions.live(tx, tonumber(first_ready))
  return {
    ready = first_ready and true,
    ready_since = head and head.ready,
    lag = lag,
    leases_expired = leases_expired,
    more = more_timers or more_leases,
    chores = call('EXISTS', tx.keys.chores),
    reports = call('EXISTS', tx.keys.outbox),
    replays = call('EXISTS', tx.keys.replaying),
    oldest_history = trimming.oldest(tx),
    journal_since = journal.since(tx),
    totals = call('HGET', tx.keys.meta, 'totals'),
  }
end

-- Reports the subscriptions that have been failing for long enough, and those that are soon to be disabled.
-- True if there may be more.
local commands = require('lib.commands')
local lifecycle = require('lib.lifecycle')
local outages = require('lib.outages')
local pause = require('lib.pause')
local subscriptions = require('lib.subscriptions')
local OnExhausted = require('codes.on_exhausted')
local Stage = require('codes.stage')
local Status = require('codes.subscription_status')
local Warning = require('codes.warning')

local call = redis.call
local min = math.min

local STEP = 200
local HOUR = 3600 * 1000
local NOTICE = 24 * HOUR

-- About when it is disabled or deleted, if it goes on failing. With nothing to send, it never is.
local function end_of(tx, s, disable_after)
  if s.pending + s.parked + s.restore_left == 0 then return math.huge end
  local by_time = pause.counting_from(tx, s.last_sent) + disable_after - s.failing_for
  return s.on_exhausted == OnExhausted.FAIL and by_time or min(by_time, s.failing_since + s.retry_span)
end

local function warn(tx, s, warning, stage, kind, data)
  s.warning = warning
  data.last_error = s.last_error
  data.failing_since = s.failing_since
  lifecycle.report(tx, s, kind, data)
  outages.raise(tx, s, stage)
end

-- Returns when to look at it next, if ever.
local function look_at(tx, s, args)
  local due = pause.counting_from(tx, s.failing_since) + args.failing_after
  if due > tx.now then return due end
  if s.warning == Warning.NONE then warn(tx, s, Warning.FAILING, Stage.FAILING, 'subscription.failing', {}) end
  if s.warning == Warning.EXPIRING then return nil end
  local ends = end_of(tx, s, args.disable_after)
  due = ends - min(NOTICE, math.floor(args.disable_after / 2))
  if due > tx.now then return min(due, tx.now + HOUR) end
  warn(tx, s, Warning.EXPIRING, Stage.EXPIRING, 'subscription.expiring', { expires_at = math.max(ends, tx.now) })
end

return function(tx, args)
  local sids = call('ZRANGE', tx.keys.watched, '-inf', tx.now - args.failing_after, 'BYSCORE', 'LIMIT', 0, STEP)
  commands.bulk('ZREM', tx.keys.watched, sids)
  subscriptions.load(tx, commands.to_numbers(sids))
  for _, s in ipairs(tx.loaded) do
    local next_look = s.failing_since > 0 and s.status == Status.ACTIVE and look_at(tx, s, args)
    if next_look then call('ZADD', tx.keys.watched, next_look - args.failing_after, s.sid) end
  end
  return #sids == STEP
end

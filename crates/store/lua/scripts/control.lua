-- Changes a subscription's status.
local describe = require('lib.describe')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local pacing = require('lib.pacing')
local subscriptions = require('lib.subscriptions')
local Action = require('codes.action')
local Chore = require('codes.chore')
local Notice = require('codes.notice')
local Result = require('codes.result')
local Status = require('codes.subscription_status')

local NEEDS_CONFIRMED = { [Action.PAUSE] = true, [Action.RESUME] = true, [Action.DISABLE] = true }
local WAITS_FOR_SKIPPING = { [Action.PAUSE] = true, [Action.RESUME] = true, [Action.CONFIRM] = true }

-- An action returns a result only if it refuses.
local actions = {}

actions[Action.DELETE] = function(tx, s) lifecycle.delete(tx, s, 'requested') end
actions[Action.DISABLE] = function(tx, s) lifecycle.disable(tx, s, 'requested') end
actions[Action.PROBE] = function(tx, s) pacing.probe_now(s, tx.now) end

actions[Action.PAUSE] = function(tx, s)
  if s.status ~= Status.PAUSED then lifecycle.set_status(tx, s, Status.PAUSED) end
end

actions[Action.RESUME] = lifecycle.resume

actions[Action.ASK] = function(tx, s)
  if s.status == Status.UNCONFIRMED then lifecycle.issue_notice(tx, s, Notice.CONFIRM) end
end

actions[Action.CONFIRM] = function(tx, s, args)
  if s.status ~= Status.UNCONFIRMED then return end
  -- A link from before the receiver left, or from another URL's time, must not bring it back.
  if args.notice_issued < s.changed then return Result.OUTDATED end
  lifecycle.set_status(tx, s, Status.ACTIVE)
  s.notice_due = 0
  s.last_error = ''
end

actions[Action.UNSUBSCRIBE] = function(tx, s)
  if s.status == Status.UNCONFIRMED then return end
  lifecycle.set_status(tx, s, Status.UNCONFIRMED)
  lifecycle.issue_notice(tx, s, Notice.FAREWELL)
  lifecycle.skip_backlog(s)
end

return function(tx, args)
  local sid = subscriptions.sid_of(tx, args.id)
  local action = args.action
  local is_its_own = redis.call('ZSCORE', keys.of_tenant(tx, args.tenant, 'tenant'), sid)
  if not is_its_own then return { result = Result.MISSING } end
  local s = subscriptions.live(tx, sid)
  if tx.broken[sid] and action == Action.DELETE then s = subscriptions.create(tx, sid, args.tenant, args.id) end
  if not s then return { result = Result.MISSING } end
  if NEEDS_CONFIRMED[action] and s.status == Status.UNCONFIRMED then return { result = Result.UNCONFIRMED } end
  if WAITS_FOR_SKIPPING[action] and s.chore == Chore.SKIP then
    return { result = Result.BUSY, description = describe(tx, s) }
  end
  local refusal = actions[action](tx, s, args)
  if refusal then return { result = refusal } end
  return { result = Result.DONE, description = s.status ~= Status.DELETED and describe(tx, s) }
end

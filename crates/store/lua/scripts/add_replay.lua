-- Stores a replay, which `work` then carries out.
local lifecycle = require('lib.lifecycle')
local pacing = require('lib.pacing')
local replays = require('lib.replays')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local withholding = require('lib.withholding')
local Chore = require('codes.chore')
local ReplayJob = require('layout.replay_job')
local Result = require('codes.result')
local Status = require('codes.subscription_status')

-- Even a tenant at its share may send what is outstanding.
local ALWAYS_ALLOWED = 3

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return Result.MISSING end
  if s.status == Status.UNCONFIRMED or (s.status == Status.DISABLED and not args.resumes) then
    return Result.STOPPED
  end
  if args.resumes and s.chore == Chore.SKIP then return Result.BUSY end
  if s.replays >= replays.MOST_AT_ONCE then return Result.TOO_MANY end
  local has_room = shares.has_room(tx, shares.limits(tx, args.limits), s.tenant, 'settings')
  if not has_room and s.replays >= ALWAYS_ALLOWED then return Result.OVER_SHARE end
  if args.resumes then lifecycle.resume(tx, s) end
  local job = ReplayJob.decode(args.job)
  job.asked_at = tx.now
  job.high = math.min(job.high, withholding.last_visible(s))
  replays.spare_parked(s, job)
  replays.add(tx, s, args.token, ReplayJob.encode(job))
  -- Whoever asks for a replay believes that the endpoint is back.
  pacing.probe_now(s, tx.now)
  return Result.DONE
end

-- A subscription as the API shows it.
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local Description = require('layout.description')
local Hold = require('codes.hold')
local State = require('layout.state')

return function(tx, s)
  local at, why = pacing.next_request(tx, s)
  local held = s.pending > 0 and (not at or at > tx.now) and why
  if tx.paused_at and s.pending > 0 then
    held = Hold.INSTALLATION
    at = nil
  end
  local description = Description.encode({
    sid = s.sid, window = pacing.window(s), hold = held or Hold.NONE, held_until = held and at or 0,
    fails_often = policy.fails_often(s.failure_share, s.attempts_averaged),
  })
  return description .. State.encode(s) .. (redis.call('HGET', tx.keys.subs, s.sid) or '')
end

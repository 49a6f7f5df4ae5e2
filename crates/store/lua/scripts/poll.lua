-- A deliverer's turn: settles the requests that it has finished, then leases more.
local commands = require('lib.commands')
local commit = require('lib.commit')
local lease = require('lib.lease')
local policy = require('lib.policy')
local settle = require('lib.settle')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')

local call = redis.call
local min = math.min

local MOST_VISITS = 256
local FIRST_LOOK = 6

local function serve_line(tx, claim, key)
  local line = commands.to_numbers(call('LRANGE', key, 0, min(claim.requests, MOST_VISITS) - 1))
  local visited = 0
  while visited < #line and lease.has_room(tx, claim) do
    visited = visited + 1
    -- A few may use up the room, and loading costs, so it looks only as far ahead as it has come.
    if tx.subs[line[visited]] == nil then
      subscriptions.load(tx, { unpack(line, visited, min(#line, 2 * visited + FIRST_LOOK)) })
      usage.load_all(tx)
    end
    local s = tx.subs[line[visited]]
    if s then
      s.excused_until = policy.excused_until(s.excused_until, s.ready, tx.now)
      s.ready = 0
      lease.serve(tx, claim, s)
    end
  end
  if visited > 0 then call('LTRIM', key, visited, -1) end
end

-- Those in the lines go first; then those whose requests this script has just settled.
local function serve_in_turn(tx, claim)
  local just_settled = #tx.loaded
  serve_line(tx, claim, tx.keys.ready_ahead)
  if lease.has_room(tx, claim) then serve_line(tx, claim, tx.keys.ready) end
  lease.serve_loaded(tx, claim, just_settled)
end

return function(tx, args)
  settle(tx, args)
  local claim = lease.new_claim(args.room)
  if lease.has_room(tx, claim) and not tx.paused_at then serve_in_turn(tx, claim) end
  local reply = lease.finish(tx, claim)
  commit(tx)
  reply.still_ready = tx.paused_at and 0 or call('EXISTS', tx.keys.ready_ahead, tx.keys.ready)
  return reply
end

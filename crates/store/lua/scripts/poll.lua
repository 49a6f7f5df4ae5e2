-- A deliverer's turn: settles the requests that it has finished, then leases more.
local commands = require('lib.commands')
local commit = require('lib.commit')
local constants = require('constants')
local lease = require('lib.lease')
local policy = require('lib.policy')
local settle = require('lib.settle')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')

local call = redis.call
local floor = math.floor
local min = math.min

local LOOK_AHEAD = 7
local KEPT_FOR_OTHERS = 1 / 4

-- Returns how many had their turn.
local function serve_line(tx, claim, key, most)
  if most == 0 or not lease.has_room(tx, claim) then return 0 end
  local line = commands.to_numbers(call('LRANGE', key, 0, min(claim.requests, most) - 1))
  local visited = 0
  while visited < #line and lease.has_room(tx, claim) do
    visited = visited + 1
    -- A few may use up the room, and loading costs, so it looks only a little way ahead.
    if tx.subs[line[visited]] == nil then
      subscriptions.load(tx, { unpack(line, visited, min(#line, visited + LOOK_AHEAD)) })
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
  return visited
end

-- Small tenants go first. But enough of them could fill every poll, so they leave a share for any others who wait.
local function serve_ahead(tx, claim, turns)
  local share = call('EXISTS', tx.keys.ready) * KEPT_FOR_OTHERS
  -- A full deliverer asks for one or two at a time, so the clock decides by chance which way to round.
  local requests = floor(claim.requests * share + tx.micros / 1000)
  local bytes = floor(claim.bytes * share)
  claim.requests = claim.requests - requests
  claim.bytes = claim.bytes - bytes
  local visited = serve_line(tx, claim, tx.keys.ready_ahead, turns - floor(turns * share))
  claim.requests = claim.requests + requests
  claim.bytes = math.max(0, claim.bytes) + bytes
  return visited
end

-- Those in the lines go first; then those whose requests this script has just settled.
local function serve_in_turn(tx, claim)
  local just_settled = #tx.loaded
  local turns = constants.SUBSCRIPTIONS_AT_ONCE
  turns = turns - serve_ahead(tx, claim, turns)
  turns = turns - serve_line(tx, claim, tx.keys.ready, turns)
  if turns > 0 then lease.serve_loaded(tx, claim, just_settled) end
end

return function(tx, args)
  settle(tx, args)
  local claim = lease.new_claim(args.room, {}, 0)
  if lease.has_room(tx, claim) and not tx.paused_at then serve_in_turn(tx, claim) end
  local reply = lease.finish(tx, claim)
  commit(tx)
  reply.still_ready = tx.paused_at and 0 or call('EXISTS', tx.keys.ready_ahead, tx.keys.ready)
  return reply
end

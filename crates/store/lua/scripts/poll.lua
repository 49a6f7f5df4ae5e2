-- A deliverer's turn: settles the requests that it has finished, then leases more.
local commands = require('lib.commands')
local commit = require('lib.commit')
local lease = require('lib.lease')
local pacing = require('lib.pacing')
local policy = require('lib.policy')
local settle = require('lib.settle')
local subscriptions = require('lib.subscriptions')
local usage = require('lib.usage')
local Served = require('layout.served')

local call = redis.call
local bulk = commands.bulk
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
  for i = 1, just_settled do
    if lease.has_room(tx, claim) and tx.loaded[i].ready == 0 then lease.serve(tx, claim, tx.loaded[i]) end
  end
end

return function(tx, args)
  settle(tx, args)
  local claim = lease.new_claim(args)
  if lease.has_room(tx, claim) then serve_in_turn(tx, claim) end
  bulk('ZADD', tx.keys.leases, claim.leases)
  local served = {}
  for i, s in ipairs(claim.served) do
    local has_backlog = s.fresh > 0 or s.leased >= pacing.window(s)
    served[i] = Served.pack(s.sid, s.version, has_backlog, s.notice, s.notice_issued, s.traceable_from)
  end
  commit(tx)
  return {
    still_ready = call('EXISTS', tx.keys.ready_ahead, tx.keys.ready),
    served = served,
    requests = claim.packed,
    events = bulk('MGET', nil, claim.event_keys),
  }
end

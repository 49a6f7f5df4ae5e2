-- Takes one bounded step of a subscription's background work: its chore, a replay, or taking back what it has parked
-- or had pending before a rebuild.
-- A subscription that has any is in `agenda`, scored by when its next step is worth trying.
local chores = require('lib.chores')
local replaying = require('lib.replaying')
local restoring = require('lib.restoring')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local unparking = require('lib.unparking')
local ArchiveRequest = require('layout.archive_request')
local Chore = require('codes.chore')
local Purpose = require('codes.purpose')
local Status = require('codes.subscription_status')

-- How soon work that could not move is tried again. Any change to its subscription brings that forward.
local LOOK_AGAIN = 1000

local BY_PURPOSE = { [Purpose.REPLAY] = replaying, [Purpose.UNPARK] = unparking, [Purpose.RESTORE] = restoring }

-- The kinds of work to try, in order.
local function choose(tx, s, args)
  if args.replay ~= '' then return { replaying } end
  if args.answered ~= '' then return { BY_PURPOSE[ArchiveRequest.decode(args.answered).purpose] } end
  if s.chore ~= Chore.NONE then return { chores } end
  -- They take turns at going first, so that none waits for all of another.
  return tx.now % 2 == 0 and { restoring, unparking, replaying } or { replaying, unparking, restoring }
end

return function(tx, args)
  local s = subscriptions.get(tx, args.sid)
  if not s then
    redis.call('ZREM', tx.keys.agenda, args.sid)
    return {}
  end
  local limits = shares.limits(tx, args.limits)
  local moved, request
  for _, step in ipairs(choose(tx, s, args)) do
    -- Only chores free memory.
    if step == chores or (s.status ~= Status.DELETED and not args.memory_is_full) then
      moved, request = step(tx, s, limits, args)
    end
    if moved or request then break end
  end
  local was_narrowed = args.replay ~= '' or args.answered ~= ''
  s.next_step = (moved or (was_narrowed and not request)) and tx.now or tx.now + LOOK_AGAIN
  return { moved = moved, request = request }
end

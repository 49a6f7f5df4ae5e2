-- Creates a subscription, or replaces its settings.
local commands = require('lib.commands')
local describe = require('lib.describe')
local holes = require('lib.holes')
local keys = require('lib.keys')
local lifecycle = require('lib.lifecycle')
local shares = require('lib.shares')
local subscriptions = require('lib.subscriptions')
local Notice = require('codes.notice')
local Pace = require('layout.pace')
local Result = require('codes.result')
local Status = require('codes.subscription_status')

local call = redis.call
local bulk = commands.bulk

-- An edit that leaves the settings this short always fits, so that an endpoint can be fixed whatever else is stored.
local ORDINARY_LENGTH = 4096

-- A recovery and the first copy go through every sid.
local LONGEST_LEAP = 1000 * 1000

local function fits(tx, s, args)
  if s and #args.settings <= math.max(ORDINARY_LENGTH, call('HSTRLEN', tx.keys.subs, s.sid)) then return true end
  return shares.has_room(tx, shares.limits(tx, args.limits), args.tenant, 'settings')
end

local function rival(tx, s, unique)
  for _, holder in ipairs(bulk('HMGET', tx.keys.unique, unique)) do
    local other = holder and subscriptions.live(tx, tonumber(holder))
    if other and other ~= s then return other end
  end
end

local function create(tx, args)
  local list = keys.of_tenant(tx, args.tenant, 'tenant')
  if call('ZCARD', list) >= args.limit then return nil end
  local leap = args.wanted_sid - tx.last_sid
  tx.last_sid = call('HINCRBY', tx.keys.meta, 'sid_serial', leap > 0 and leap <= LONGEST_LEAP and leap or 1)
  local s = subscriptions.create(tx, tx.last_sid, args.tenant, args.id)
  lifecycle.set_status(tx, s, args.status)
  call('HSET', tx.keys.ids, args.id, s.sid)
  call('ZADD', list, s.sid, s.sid)
  call('ZADD', tx.keys.tenants, 0, args.tenant)
  return s
end

-- For numbers that another installation has given.
local function go_on_after(tx, s, last)
  if s.expired < s.last then return holes.skip(tx, s, last - s.last, 'imported') end
  s.last = last
  s.bottom = last
  s.trimmed = last
  s.expired = last
end

return function(tx, args)
  local s = subscriptions.live(tx, subscriptions.sid_of(tx, args.id))
  local done_before = s and call('HGET', tx.keys.subs, s.sid) == args.settings
  if done_before then return { result = Result.DONE, description = describe(tx, s) } end
  if args.replaces > 0 and not s then return { result = Result.MISSING } end
  if s and s.version ~= args.replaces then return { result = Result.CHANGED } end
  local other = rival(tx, s, args.unique)
  if other then return { result = Result.TAKEN, description = describe(tx, other) } end
  if not fits(tx, s, args) then return { result = Result.OVER_SHARE } end

  if s then bulk('HDEL', tx.keys.unique, lifecycle.settings(tx, s).unique or {}) end
  s = s or create(tx, args)
  if not s then return { result = Result.TOO_MANY } end
  for name, value in pairs(Pace.decode(args.pace)) do s[name] = value end
  s.version = args.version
  s.due_changed = true
  if args.last > s.last then go_on_after(tx, s, args.last) end
  if args.new_endpoint then lifecycle.start_afresh(tx, s) end
  if args.confirm then
    lifecycle.set_status(tx, s, Status.UNCONFIRMED)
    lifecycle.issue_notice(tx, s, Notice.CONFIRM)
  end
  for _, text in ipairs(args.unique) do call('HSET', tx.keys.unique, text, s.sid) end
  lifecycle.store_settings(tx, s, args.settings)
  lifecycle.note_change(tx, s)
  return { result = Result.DONE, description = describe(tx, s) }
end

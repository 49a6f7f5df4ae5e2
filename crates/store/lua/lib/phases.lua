-- Whether a partition may be used. It closes as soon as its data may be older than it was: when another Redis process
-- serves it, or when a caller has seen more of it than it has. Only recovery opens it again.
local Mark = require('layout.mark')
local Phase = require('codes.phase')

local M = {}
local call = redis.call

local LOCK_FOR = 5000

-- The one thing that is remembered from call to call. It cannot outlast the process that it names.
local node

function M.node()
  if not node then
    local info = redis.pcall('INFO', 'server')
    node = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
  end
  return node
end

-- `term` and `serial` are the highest that the caller has seen.
function M.check(tx, term, serial)
  if not tx.node then
    tx.node = M.node()
    call('HSET', tx.keys.meta, 'node', tx.node)
  end
  -- While it is being recovered, it is known to lack serials.
  local is_behind = tx.term < term or (tx.phase == Phase.OPEN and tx.totals.journaled < serial)
  if tx.phase ~= Phase.CLOSED and (is_behind or tx.node ~= M.node()) then M.enter(tx, Phase.CLOSED) end
end

function M.enter(tx, phase)
  tx.phase = phase
  call('HSET', tx.keys.meta, 'phase', phase)
end

function M.mark(tx)
  local totals = tx.totals
  local archived = tx.seed and totals.archived or 0
  local waived = tx.archive and totals.waived or totals.journaled
  return Mark.pack(tx.term, totals.journaled, archived, waived, totals.numbered, tx.last_sid)
end

-- Takes or renews the right to recover a partition. A copy of this Redis does not inherit it.
function M.lock(key, token)
  local holder = call('GET', key)
  if holder and holder ~= token .. M.node() then return false end
  return call('SET', key, token .. M.node(), 'PX', LOCK_FOR) and true
end

function M.require_lock(key, token)
  if call('GET', key) ~= token .. M.node() then error({ err = 'RECOVERING another process has taken over' }) end
  call('PEXPIRE', key, LOCK_FOR)
end

return M

-- Producers' sessions. `sessions` names, for each events queue, the one producer who may hold events that were numbered
-- and that the archive lacks. After a loss, no number is skipped if each of those is heard from.
local facts = require('lib.facts')
local journal = require('lib.journal')

local M = {}
local call = redis.call

-- A producer renews its session three times as often.
local LIFETIME = 3 * 60 * 1000
-- How long recovery waits for a producer that says nothing.
local PATIENCE = 6000

function M.holder(tx, queue)
  return call('HGET', tx.keys.sessions, queue)
end

function M.begin(tx, queue, session)
  facts.set_field(tx, 'sessions', queue, session)
  call('HSET', tx.keys.sessions_seen, queue, tx.now)
  tx.totals.unsafe_serial = journal.flush(tx)
end

function M.finish(tx, queue)
  facts.remove_field(tx, 'sessions', queue)
  call('HDEL', tx.keys.sessions_seen, queue)
end

-- Otherwise a producer that died long ago would still be waited for.
function M.finish_lapsed(tx)
  for _, queue in ipairs(call('HKEYS', tx.keys.sessions)) do
    call('HSETNX', tx.keys.sessions_seen, queue, tx.now)
    if call('HGET', tx.keys.sessions_seen, queue) + LIFETIME < tx.now then M.finish(tx, queue) end
  end
end

function M.wait_longer(tx)
  call('HSET', tx.keys.meta, 'deadline', tx.real_time + PATIENCE)
end

return M

-- Subscriptions' outages, and the letters that their tenants are due.
--
--   watched  failing subscriptions, scored by the time that their next look counts from
--   latest   tenants, scored by their last success, or by minus the start of their last run of failures
--   letters  tenants who are due a letter, scored by since when
--   outages  an `Outage` for each of those, and for each that has been told of one
local constants = require('constants')
local facts = require('lib.facts')
local Outage = require('layout.outage')
local Stage = require('codes.stage')
local Warning = require('codes.warning')

local M = {}

local call = redis.call

local MINUTE = 60 * 1000

function M.read(tx, tenant)
  return Outage.widen(call('HGET', tx.keys.outages, tenant) or '')
end

function M.write(tx, tenant, outage)
  local raw = Outage.encode(outage)
  if raw == Outage.encode(Outage.blank()) then return facts.remove_field(tx, 'outages', tenant) end
  facts.set_field(tx, 'outages', tenant, raw)
end

function M.raise(tx, s, stage)
  if s.tenant == constants.SYSTEM_TENANT then return end
  s.is_in_outage = stage ~= Stage.RECOVERED
  s.is_fact = true
  local outage = M.read(tx, s.tenant)
  if bit.band(outage.due, stage) > 0 then return end
  outage.due = outage.due + stage
  M.write(tx, s.tenant, outage)
  if not call('ZSCORE', tx.keys.letters, s.tenant) then facts.add_member(tx, 'letters', s.tenant, tx.now) end
end

-- For one that is failing.
function M.watch(tx, s)
  call('ZADD', tx.keys.watched, s.failing_since, s.sid)
  call('ZADD', tx.keys.latest, -s.failing_since, s.tenant)
end

-- Before its state has the success. True if that ends an outage.
function M.note_success(tx, s)
  local is_first_this_minute = s.last_ok < tx.now - tx.now % MINUTE
  if is_first_this_minute or s.failing_since > 0 then call('ZADD', tx.keys.latest, tx.now, s.tenant) end
  if not s.is_in_outage or (s.overflowed and s.pending > 0) then return false end
  s.warning = Warning.NONE
  M.raise(tx, s, Stage.RECOVERED)
  return true
end

-- For a tenant that has nothing left.
function M.forget(tx, tenant)
  call('ZREM', tx.keys.latest, tenant)
  if call('HEXISTS', tx.keys.outages, tenant) == 0 then return end
  facts.remove_field(tx, 'outages', tenant)
  facts.remove_member(tx, 'letters', tenant)
end

return M

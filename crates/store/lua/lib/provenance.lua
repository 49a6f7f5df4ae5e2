-- Where the events of one `accept` come from, and so whether offering them again would give the same numbers. Each
-- tenant's events come through one queue, which `sources` names unless it is the first.
local commands = require('lib.commands')
local constants = require('constants')
local facts = require('lib.facts')
local journal = require('lib.journal')
local sessions = require('lib.sessions')
local usage = require('lib.usage')
local Phase = require('codes.phase')

local M = {}

-- `args` are those of `accept`. A test event has no queue.
function M.begin(tx, args)
  local is_open = tx.phase == Phase.OPEN
  -- A producer has to put back what it holds before it offers anything newer.
  local is_current = args.term == tx.term or (is_open and not args.term)
  if not is_current then error({ err = 'RECOVERING ' .. tx.keys.meta }) end
  local provenance = {
    queue = args.queue,
    has_session = args.queue and args.queue ~= constants.WAITING_QUEUE,
    -- By tenant: its usual queue, and whether its further events in this script could be numbered otherwise.
    sources = {},
    irregular = {},
    withholds = false,
  }
  if provenance.has_session and sessions.holder(tx, args.queue) ~= args.session then
    if is_open then sessions.begin(tx, args.queue, args.session) else provenance.has_session = false end
  elseif provenance.has_session and not is_open then
    sessions.wait_longer(tx)
  end
  for i, source in ipairs(tx.archive and commands.bulk('HMGET', tx.keys.sources, args.tenants) or {}) do
    provenance.sources[args.tenants[i]] = tonumber(source) or 0
  end
  return provenance
end

local function is_usual_queue(tx, provenance, tenant)
  return not tx.archive or provenance.sources[tenant] == provenance.queue
end

-- Until the partition is open, only the producer who may have numbered a tenant's events before may number them.
function M.may_number(tx, provenance, tenant)
  return tx.phase == Phase.OPEN or (provenance.has_session and is_usual_queue(tx, provenance, tenant))
end

-- The serial that the numbers of a tenant's next event must wait for, if any.
function M.unsafe_serial(tx, provenance, tenant)
  if not tx.archive then return nil end
  local used = usage.of(tx, tenant)
  if provenance.has_session and not is_usual_queue(tx, provenance, tenant) then
    provenance.sources[tenant] = provenance.queue
    facts.set_field(tx, 'sources', tenant, provenance.queue)
    used.unsafe_serial = journal.flush(tx)
  end
  if not provenance.has_session or provenance.irregular[tenant] then used.unsafe_serial = tx.totals.journaled + 1 end
  local serial = math.max(used.unsafe_serial, tx.totals.unsafe_serial)
  if serial <= journal.safe(tx) then return nil end
  provenance.withholds = true
  return serial
end

return M

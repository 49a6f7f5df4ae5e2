-- The names of a partition's keys.
local M = {}

local WHOLE_PARTITION = {
  'meta', 'subs', 'ids', 'unique', 'versions', 'tenants', 'state', 'usage', 'log', 'ready', 'timers', 'leases',
  'expiry', 'holders', 'agenda', 'outbox', 'trouble', 'keys', 'journal', 'archiver', 'ready_ahead', 'lapsing',
  'remembering', 'withheld', 'sessions', 'sessions_seen', 'awaited', 'sources', 'recoverer', 'missed',
  'audit', 'audit_sources', 'watched', 'latest', 'outages', 'letters',
}
local MOST_CACHED = 4096

-- Names never change, so they are the one thing that is kept from call to call.
local cache = {}
local cached = 0

-- The partition's own keys by name, and the `prefix` of all its others.
function M.of_partition(meta_key)
  local keys = cache[meta_key]
  if keys then return keys end
  keys = { prefix = string.sub(meta_key, 1, -#'meta' - 1) }
  keys.event_prefix = keys.prefix .. 'e:'
  for _, name in ipairs(WHOLE_PARTITION) do keys[name] = keys.prefix .. name end
  if cached == MOST_CACHED then
    cache = {}
    cached = 0
  end
  cache[meta_key] = keys
  cached = cached + 1
  return keys
end

function M.of_subscription(tx, s, kind)
  return tx.keys.prefix .. kind .. ':' .. s.sid
end

function M.of_tenant(tx, tenant, kind)
  return tx.keys.prefix .. kind .. ':' .. tenant
end

function M.of_event(tx, hash)
  return tx.keys.event_prefix .. hash
end

return M

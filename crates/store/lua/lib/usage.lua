-- What a tenant's subscriptions hold together.
local commands = require('lib.commands')
local Usage = require('layout.usage')

local M = {}

local bulk, append = commands.bulk, commands.append

function M.of(tx, tenant)
  local usage = tx.usages[tenant]
  if not usage then
    local raw = redis.call('HGET', tx.keys.usage, tenant)
    usage = raw and #raw == Usage.size and Usage.decode(raw) or Usage.blank()
    usage.stored = raw
    tx.usages[tenant] = usage
  end
  return usage
end

function M.save(tx)
  local changed, idle = {}, {}
  for tenant, usage in pairs(tx.usages) do
    if usage.bytes > 0 or usage.leased > 0 then
      local raw = Usage.encode(usage)
      if raw ~= usage.stored then append(changed, tenant, raw) end
    elseif usage.stored then
      append(idle, tenant)
    end
  end
  bulk('HSET', tx.keys.usage, changed)
  bulk('HDEL', tx.keys.usage, idle)
end

return M

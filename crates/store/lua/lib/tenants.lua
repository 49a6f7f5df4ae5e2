-- Whether a tenant exists, and when it was last deleted.
local keys = require('lib.keys')

local M = {}

local call = redis.call

-- As long as a portal link can last.
local REMEMBER_DELETION = 7 * 24 * 3600 * 1000

-- It has a subscription, a key or a record.
function M.exists(tx, tenant)
  return call('ZSCORE', tx.keys.tenants, tenant) and true
end

function M.forget_if_empty(tx, tenant)
  if call('EXISTS', keys.of_tenant(tx, tenant, 'tenant')) == 1 then return end
  call('HDEL', tx.keys.versions, tenant)
  call('UNLINK', keys.of_tenant(tx, tenant, 'changes'))
  if call('EXISTS', keys.of_tenant(tx, tenant, 'keys'), keys.of_tenant(tx, tenant, 'declared')) == 0 then
    call('ZREM', tx.keys.tenants, tenant)
  end
end

function M.note_deletion(tx, tenant)
  call('SET', keys.of_tenant(tx, tenant, 'deleted'), tx.now, 'PX', REMEMBER_DELETION)
end

-- Whatever it had up to this time is gone, or is being freed. 0 if it has not been deleted lately.
function M.deleted_at(tx, tenant)
  return tonumber(call('GET', keys.of_tenant(tx, tenant, 'deleted'))) or 0
end

return M

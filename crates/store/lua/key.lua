#!lua flags=allow-oom
-- Adds or removes a tenant's key.
--
-- ARGV[2], [3]  the tenant and the key's id
-- ARGV[4], [5]  its record and the tenant's limit; without them it is removed
-- Result: 1, or 0 if the limit is reached or the tenant has no such key
--@include lifecycle

local tenant, id, list = ARGV[2], ARGV[3], P .. 'keys:' .. ARGV[2]
if ARGV[4] then
  if not call('ZSCORE', list, id) and call('ZCARD', list) >= tonumber(ARGV[5]) then return reply(0) end
  call('HSET', P .. 'keys', id, ARGV[4])
  call('ZADD', list, now, id)
  call('ZADD', P .. 'tenants', 0, tenant)
else
  if call('ZREM', list, id) == 0 then return reply(0) end
  call('HDEL', P .. 'keys', id)
  forget_tenant_if_empty(tenant)
end
return reply(1)

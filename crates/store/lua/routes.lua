#!lua flags=allow-oom
-- Reads what a producer matches a tenant's events against.
--
-- ARGV[2], [3]  the tenant, and the sid to start after
-- Result: {the tenant's version, sids, their records}; fewer than 500 is the last page
--@include partition

local sids = call('ZRANGE', P .. 'tenant:' .. ARGV[2], '(' .. ARGV[3], '+inf', 'BYSCORE', 'LIMIT', 0, 500)
return reply({ call('HGET', P .. 'versions', ARGV[2]) or '0', sids, bulk('HMGET', P .. 'subs', sids) })

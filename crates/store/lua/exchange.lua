#!lua flags=allow-oom
-- A deliverer's turn: settles the requests that it has finished, then leases more.
--
-- ARGV[2]       its token for the new leases (8 bytes)
-- ARGV[3], [4]  how many requests and payload bytes it has room for
-- ARGV[5]       how many requests one tenant may have in flight
-- ARGV[6]       1 if the deliverer is nearly full
-- ARGV[7]       how long nothing but failure lasts before it disables a subscription
-- ARGV[8..]     outcomes; see lib/settle.lua
-- Result: {how many subscriptions are still ready, then what lib/claim.lua returns}
--@include settle
--@include claim

quota.token, quota.requests, quota.bytes = ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
quota.tenant_cap, quota.tight, quota.deliveries = tonumber(ARGV[5]), ARGV[6] == '1', 500

settle(8, tonumber(ARGV[7]))
local states, settings, leased, events = claim()
commit()
return reply({ call('LLEN', P .. 'ready'), states, settings, leased, events })

#!lua flags=allow-oom
-- Reads subscriptions.
--
-- ARGV[2..]  'id' and an id; 'tenant', a name, the sid to start after and a limit; or
--            'trouble' and a limit
-- Result: their descriptions
--@include describe

local sids
if ARGV[2] == 'id' then
  sids = { call('HGET', P .. 'ids', ARGV[3]) or nil }
elseif ARGV[2] == 'tenant' then
  sids = call('ZRANGE', P .. 'tenant:' .. ARGV[3], '(' .. ARGV[4], '+inf', 'BYSCORE', 'LIMIT', 0, ARGV[5])
else
  sids = call('ZRANGE', P .. 'trouble', 0, ARGV[3] - 1, 'REV')
end
load_subs(numbers_of(sids))

local found = {}
for _, s in ipairs(loaded) do
  if s.status ~= DELETED then append(found, describe(s)) end
end
return reply(found)

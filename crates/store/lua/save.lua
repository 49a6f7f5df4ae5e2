#!lua
-- Creates a subscription, or replaces its settings.
--
-- ARGV[2]  its record
-- ARGV[3]  JSON: the version being replaced (0 to create), the tenant's limit, the first status, whether
--          the endpoint is a new one, whether it must confirm, and the settings that scripts need
-- Result: {'ok', description}, {'taken', description of the other}, {'missing'}, {'changed'} or {'limit'}
--@include lifecycle
--@include describe

always_write()
local record, request = cjson.decode(ARGV[2]), cjson.decode(ARGV[3])
local list = P .. 'tenant:' .. record.tenant

local s = live_sub(tonumber(call('HGET', P .. 'ids', record.id) or 0))
if s and call('HGET', P .. 'subs', s.sid) == ARGV[2] then return reply({ 'ok', describe(s) }) end
if request.version > 0 and not s then return reply({ 'missing' }) end
if s and s.version ~= request.version then return reply({ 'changed' }) end
for _, holder in ipairs(bulk('HMGET', P .. 'unique', record.unique)) do
  local other = holder and live_sub(tonumber(holder))
  if other and other ~= s then return reply({ 'taken', describe(other) }) end
end

if s then
  bulk('HDEL', P .. 'unique', record_of(s).unique or {})
else
  if call('ZCARD', list) >= request.limit then return reply({ 'limit' }) end
  s = blank_sub(call('HINCRBY', KEYS[1], 'sid_serial', 1), record.tenant)
  set_status(s, request.status)
  call('HSET', P .. 'ids', record.id, s.sid)
  call('ZADD', list, s.sid, s.sid)
  call('ZADD', P .. 'tenants', 0, record.tenant)
end

for name, value in pairs(request.settings) do s[name] = value end
s.version, s.due_changed = s.version + 1, true
if request.new_endpoint then start_afresh(s) end
if request.confirm then
  set_status(s, UNCONFIRMED)
  issue_notice(s, CONFIRM)
end
for _, key in ipairs(record.unique) do call('HSET', P .. 'unique', key, s.sid) end
call('HSET', P .. 'subs', s.sid, ARGV[2])
bump_version(record.tenant)
commit()
return reply({ 'ok', describe(s) })

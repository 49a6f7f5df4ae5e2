#!lua flags=allow-oom
-- Changes a subscription's status.
--
-- ARGV[2..5]  its tenant, its id, the action, and for 'confirm' when the notice being answered was issued
-- Result: {'ok', description}, {'deleted'}, {'missing'}, {'unconfirmed'}, {'outdated'}, or
--         {'busy', description} until its backlog has been skipped
--@include lifecycle
--@include describe

always_write()
local sid, action = tonumber(call('HGET', P .. 'ids', ARGV[3]) or 0), ARGV[4]
if not call('ZSCORE', P .. 'tenant:' .. ARGV[2], sid) then return reply({ 'missing' }) end
local s = live_sub(sid)
if broken[sid] and action == 'delete' then
  s = blank_sub(sid, ARGV[2])
end
if not s then return reply({ 'missing' }) end

local by_owner = action == 'pause' or action == 'resume' or action == 'disable'
if by_owner and s.status == UNCONFIRMED then return reply({ 'unconfirmed' }) end
if s.chore == SKIP and (action == 'pause' or action == 'resume' or action == 'confirm') then
  return reply({ 'busy', describe(s) })
end

if action == 'delete' then
  delete(s, 'requested')
  commit()
  return reply({ 'deleted' })
elseif action == 'disable' then
  disable(s, 'requested')
elseif action == 'pause' then
  if s.status ~= PAUSED then set_status(s, PAUSED) end
elseif action == 'resume' then
  if s.status ~= ACTIVE then set_status(s, ACTIVE) end
  start_afresh(s)
elseif action == 'probe' then
  if s.opened > 0 then s.probe_at = now end
elseif action == 'ask' then
  if s.status == UNCONFIRMED then issue_notice(s, CONFIRM) end
elseif action == 'confirm' then
  -- A link from before the receiver left, or from another URL's time, must not bring it back.
  if s.status == UNCONFIRMED and tonumber(ARGV[5]) < s.changed then return reply({ 'outdated' }) end
  if s.status == UNCONFIRMED then
    set_status(s, ACTIVE)
    s.notice_due, s.last_error = 0, ''
  end
elseif action == 'unsubscribe' and s.status ~= UNCONFIRMED then
  set_status(s, UNCONFIRMED)
  issue_notice(s, FAREWELL)
  if s.pending > 0 then begin_chore(s, SKIP) end
end
commit()
return reply({ 'ok', describe(s) })

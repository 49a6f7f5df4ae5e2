#!lua
-- Makes one bounded stretch of deliveries pending again, each with a fresh schedule.
--
-- ARGV[2..5]  sid, status (-1 for any), first number, last number
-- Result: {'ok', 'missing' or 'stopped'; how many; the number to go on from, or 0}
--@include moves
--@include find

local STEP = 250

local s = live_sub(tonumber(ARGV[2]))
if not s then return reply({ 'missing', 0, 0 }) end
if s.status == DISABLED or s.status == UNCONFIRMED then return reply({ 'stopped', 0, 0 }) end

-- One that is fresh or in flight is on its way already, and a batch stays as it was formed.
local function awaits_retry(r)
  return r.batched == 0 and r.n <= s.cursor and call('ZSCORE', own(s, 'due'), padded(r.n))
end

local function replay(r)
  if r.status ~= PENDING then
    if r.status ~= DELIVERED then call('ZREM', own(s, INDEX[r.status]), r.n) end
    charge(s, r.size, 1)
  elseif awaits_retry(r) then
    take_waiting(s, { r.n })
  else
    return false
  end
  r.status, r.tries, r.started, r.time = PENDING, 0, now, 0
  if r.n > s.cursor then
    save_record(r)
    add_fresh(s, r.size)
  else
    wait_until(s, { r }, now)
  end
  return true
end

local found, gave_up = find(s, tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5]), 1, STEP)
local replayed = 0
for _, r in ipairs(found) do
  if replay(r) then replayed = replayed + 1 end
end
-- Whoever asks for a replay believes that the endpoint is back.
if s.opened > 0 then s.probe_at = now end
commit()
local stopped_at = gave_up or (#found == STEP and found[STEP].n)
return reply({ 'ok', replayed, stopped_at and stopped_at + 1 or 0 })

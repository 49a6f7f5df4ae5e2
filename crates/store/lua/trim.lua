#!lua flags=allow-oom
-- Forgets the oldest settled deliveries, one bounded step at a time.
--
-- ARGV[2]  forget what was settled up to this time
-- Result: {how many were forgotten, when the oldest that is left was settled}
--@include forget

local STEP = 400
local cutoff = tonumber(ARGV[2])

-- An entry of `history` is a time (6) and the fields of the deliveries settled then (10 each).
local fields, times, sids, oldest = {}, {}, {}, 0
while true do
  local entry = call('LINDEX', P .. 'history', 0)
  if not entry then break end
  local time = #entry >= 6 and unpack_bytes('>I6', entry) or 0
  if time > cutoff or #fields >= STEP then
    oldest = time
    break
  end
  call('LPOP', P .. 'history')
  for at = 7, #entry - 9, 10 do
    local i = #fields + 1
    fields[i], times[i], sids[i] = string.sub(entry, at, at + 9), time, (unpack_bytes('>I4', entry, at))
  end
end
load_subs(sids)

for i, r in ipairs(load_fields(fields)) do
  local s = subs[sids[i]]
  -- One that was replayed since is pending again, or has a later entry.
  if r and records[r.field] and s and r.status ~= PENDING and r.time == times[i] then
    forget(r)
    s.leaving = s.leaving or {}
    append(s.leaving, r.n)
    if r.status ~= DELIVERED then call('ZREM', own(s, INDEX[r.status]), r.n) end
  end
end
free_forgotten()

for _, s in ipairs(loaded) do
  local numbers = s.leaving or {}
  table.sort(numbers)
  local first = numbers[1]
  for i, n in ipairs(numbers) do
    if numbers[i + 1] ~= n + 1 then
      mark_gone(s, first, n)
      first = numbers[i + 1]
    end
  end
end
commit()
return reply({ #forgotten, oldest })

#!lua flags=allow-oom
-- Reads a page of a subscription's log.
--
-- ARGV[2..7]  sid, status (-1 for any), lowest number, highest number, step (1 or -1), limit
-- ARGV[8]     1 to include payloads
-- ARGV[9]     an event's key, to find that event's delivery alone; or empty
-- Result: nil, or {last number given, number from which the log is whole, where the next page starts
--         after or 0, {number, record, event}...}
--@include find

local MOST_BYTES = 4 * 1024 * 1024
local EVENT_HEAD_BYTES = 640

local s = live_sub(tonumber(ARGV[2]))
if not s then return reply(false) end
local status, low, high = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local step, limit, whole = tonumber(ARGV[6]), tonumber(ARGV[7]), ARGV[8] == '1'

local function number_of_event(key)
  local size = call('GETRANGE', key, 11, 14)
  local fields = #size == 4 and call('GETRANGE', key, -10 * unpack_bytes('>I4', size), -1) or ''
  for at = 1, #fields - 9, 10 do
    local sid, n = unpack_bytes('>I4I6', fields, at)
    if sid == s.sid then return n end
  end
  return 0
end

if ARGV[9] ~= '' then
  local n = number_of_event(event_key(ARGV[9]))
  low, high = max(low, n), min(high, n)
end

-- One more than asked for tells whether there is a next page.
local found, more_after = find(s, status, low, high, step, limit + 1)
local rows, bytes = {}, 0
for i, r in ipairs(found) do
  if i > limit or bytes > MOST_BYTES then
    more_after = found[i - 1].n
    break
  end
  local event = call('GETRANGE', event_key(r.event), 0, whole and -1 or EVENT_HEAD_BYTES)
  rows[i] = { r.n, encode_record(r), event }
  bytes = bytes + #r.attempts + (whole and r.size or 0)
end
return reply({ s.last, s.trimmed + 1, more_after or 0, rows })

-- Delivery records: one field each of the `log` hash, with the attempts appended.
--@include state

local PENDING, DELIVERED, FAILED, SKIPPED = 0, 1, 2, 3

-- The sorted sets that list a subscription's deliveries by number. Success needs none, which keeps the
-- usual path cheap.
local INDEX = { [PENDING] = 'waiting', [FAILED] = 'failed', [SKIPPED] = 'skipped' }

-- status, attempts spent, in a batch, payload bytes, accepted, first attempt, due or settled, event key
local HEAD, HEAD_BYTES = '>BBBI3I6I6I6c20', 44
local ATTEMPT_BYTES = 65536

-- An event's id outlives its history by up to this long.
local REMEMBER_ID = 600000

-- An event's key holds: references (4), accepted (6), whether to remember its id (1), how many
-- deliveries (4), the caller's record, and last each delivery's field (10).
local function event_key(key)
  return P .. 'e:' .. key
end

local function field_of(s, n)
  return pack('>I4I6', s.sid, n)
end

local records, log_writes = {}, {}

local function decode_record(n, field, raw)
  if not raw then return false end
  if #raw < HEAD_BYTES or string.byte(raw) > SKIPPED then
    append(faults, 'delivery ' .. n .. ' of subscription ' .. unpack_bytes('>I4', field) .. ' in ' .. P .. 'log')
    return false
  end
  local status, tries, batched, size, accepted, started, time, event = unpack_bytes(HEAD, raw)
  return {
    n = n, field = field, status = status, tries = tries, batched = batched, size = size,
    accepted = accepted, started = started, time = time, event = event,
    attempts = #raw > HEAD_BYTES and string.sub(raw, HEAD_BYTES + 1) or '',
  }
end

-- Records by field, in the order asked; false where there is none.
local function load_fields(fields)
  local found = bulk('HMGET', P .. 'log', fields)
  for i = 1, #fields do
    local field = fields[i]
    local r = records[field]
    if r == nil then
      r = decode_record(unpack_bytes('>I6', field, 5), field, found[i])
      records[field] = r
    end
    found[i] = r
  end
  return found
end

local function load_records(s, numbers)
  local fields = {}
  for i = 1, #numbers do fields[i] = field_of(s, numbers[i]) end
  return load_fields(fields)
end

local function load_range(s, first, last, step)
  local fields = {}
  for n = first, last, step or 1 do fields[#fields + 1] = field_of(s, n) end
  return load_fields(fields)
end

local function encode_record(r)
  return pack(HEAD, r.status, r.tries, r.batched, r.size, r.accepted, r.started, r.time, r.event) .. r.attempts
end

local function save_record(r)
  append(log_writes, r.field, encode_record(r))
end

-- Replays can go on for ever, so the oldest attempts make room.
local function add_attempt(r, attempt)
  local all = r.attempts .. pack('>I2', #attempt) .. attempt
  while #all > ATTEMPT_BYTES do
    all = string.sub(all, 3 + unpack_bytes('>I2', all))
  end
  r.attempts = all
end

-- A batch is stored under its first number: a token that fixes its id (8), then each member (6).
local function batch_members(s, leader)
  local raw = call('HGET', own(s, 'batches'), leader)
  if not raw then return { leader }, '' end
  local numbers = {}
  for at = 9, #raw, 6 do numbers[#numbers + 1] = unpack_bytes('>I6', raw, at) end
  return numbers, string.sub(raw, 1, 8)
end

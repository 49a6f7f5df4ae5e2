-- Delivery records: one field each of the `log` hash, with the attempts appended.
local commands = require('lib.commands')
local keys = require('lib.keys')
local Attempt = require('layout.attempt')
local AttemptFrame = require('layout.attempt_frame')
local BatchHeader = require('layout.batch_header')
local BatchMember = require('layout.batch_member')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')

local M = {}

local call = redis.call
local bulk = commands.bulk
local append = commands.append
local key_of = DeliveryKey.pack
local decode = Delivery.decode
local encode = Delivery.encode

-- A script stops reading more once it has read this much.
local MOST_BYTES_READ = 2 * 1024 * 1024
-- Records are fetched this many at a time where they may be large.
M.STRETCH = 64

-- The sorted sets that list a subscription's deliveries by number. Success needs none, which keeps the usual path
-- cheap.
M.INDEX = {
  [DeliveryStatus.PENDING] = 'waiting',
  [DeliveryStatus.FAILED] = 'failed',
  [DeliveryStatus.SKIPPED] = 'skipped',
}

-- False if there is none, or it is damaged.
function M.read(tx, key, raw)
  if not raw then return false end
  local sid, n = DeliveryKey.unpack(key)
  local r = #raw >= Delivery.size and decode(raw)
  if not r or r.status > DeliveryStatus.SKIPPED then
    append(tx.faults, 'delivery ' .. n .. ' of subscription ' .. sid .. ' in ' .. tx.keys.log)
    return false
  end
  r.n = n
  r.key = key
  tx.bytes_read = tx.bytes_read + #raw
  return r
end

function M.has_read_enough(tx)
  return tx.bytes_read >= MOST_BYTES_READ
end

-- Records in the order asked; false where there is none.
function M.by_keys(tx, wanted)
  local known = tx.records
  local found = bulk('HMGET', tx.keys.log, wanted)
  for i = 1, #wanted do
    local key = wanted[i]
    local r = known[key]
    if r == nil then
      r = M.read(tx, key, found[i])
      known[key] = r
    end
    found[i] = r
  end
  return found
end

function M.by_numbers(tx, s, numbers)
  local wanted = {}
  for i = 1, #numbers do wanted[i] = key_of(s.sid, numbers[i]) end
  return M.by_keys(tx, wanted)
end

function M.range(tx, s, first, last, step)
  local wanted = {}
  for n = first, last, step or 1 do wanted[#wanted + 1] = key_of(s.sid, n) end
  return M.by_keys(tx, wanted)
end

-- What follows an entry's header: the keys of deliveries, unless another `layout` is given.
function M.keys_in(entry, header_size, layout)
  local listed = {}
  local size = (layout or DeliveryKey).size
  for at = header_size + 1, #entry - size + 1, size do listed[#listed + 1] = string.sub(entry, at, at + size - 1) end
  return listed
end

-- Those in the log whose payloads are erased are in `erased:<sid>`, in a range of scores for each status.
local SCORES_PER_STATUS = 2 ^ 48

local function erased_key(tx, r)
  return tx.keys.prefix .. 'erased:' .. DeliveryKey.unpack(r.key)
end

function M.count_erased(tx, s, status, low, high)
  local base = status * SCORES_PER_STATUS
  return call('ZCOUNT', keys.of_subscription(tx, s, 'erased'), base + low, base + high)
end

-- For an erased one that leaves the log.
function M.unlist_erased(tx, r)
  call('ZREM', erased_key(tx, r), r.n)
end

function M.list_erased(tx, r)
  call('ZADD', erased_key(tx, r), r.status * SCORES_PER_STATUS + r.n, r.n)
end

function M.save(tx, r)
  append(tx.log_writes, r.key, encode(r))
  if r.erased then M.list_erased(tx, r) end
end

-- Writes what has been saved.
function M.flush(tx)
  if #tx.log_writes == 0 then return end
  bulk('HSET', tx.keys.log, tx.log_writes)
  tx.log_writes = {}
end

local function framed(attempt)
  return AttemptFrame.pack(#attempt) .. attempt
end

local function first_length(attempts)
  return AttemptFrame.size + AttemptFrame.unpack(attempts)
end

-- The same attempts without their responses, and with only the start of a long error.
local function in_brief(attempts, longest)
  local parts = {}
  local longest_error = longest - AttemptFrame.size - Attempt.size
  while attempts ~= '' do
    local length = first_length(attempts)
    local attempt = Attempt.decode(string.sub(attempts, AttemptFrame.size + 1, length))
    attempt.response = ''
    attempt.error = string.sub(attempt.error, 1, longest_error)
    parts[#parts + 1] = framed(Attempt.encode(attempt))
    attempts = string.sub(attempts, length + 1)
  end
  return table.concat(parts)
end

-- Returns by how much the record grew, which is not at all or less.
function M.drop_responses(r)
  local before = #r.attempts
  r.attempts = in_brief(r.attempts, AttemptFrame.highest.length)
  return #r.attempts - before
end

-- Adds an attempt within `most` bytes for them all. With `brief`, responses make room first; then the oldest attempts
-- do. Returns by how much the record grew.
function M.add_attempt(r, attempt, most, brief)
  local before = #r.attempts
  local newest = framed(attempt)
  local all = r.attempts .. newest
  if brief and #all > most then all = in_brief(r.attempts, most) .. newest end
  if brief and #all > most then all = in_brief(all, most) end
  while #all > most and first_length(all) < #all do all = string.sub(all, first_length(all) + 1) end
  r.attempts = all
  if r.erased then M.drop_responses(r) end
  return #r.attempts - before
end

-- The numbers in the batch whose first is `leader`, and the token that fixes its id. With `reaching`, none if
-- they are all below that number.
function M.batch(tx, s, leader, reaching)
  local raw = call('HGET', keys.of_subscription(tx, s, 'batches'), leader)
  if not raw then return { leader }, nil end
  local numbers = {}
  if reaching and BatchMember.unpack(raw, #raw - BatchMember.size + 1) < reaching then return numbers end
  for at = BatchHeader.size + 1, #raw, BatchMember.size do numbers[#numbers + 1] = BatchMember.unpack(raw, at) end
  return numbers, (BatchHeader.unpack(raw))
end

function M.save_batch(tx, s, members, token)
  local parts = { BatchHeader.pack(token) }
  for i, r in ipairs(members) do parts[i + 1] = BatchMember.pack(r.n) end
  call('HSET', keys.of_subscription(tx, s, 'batches'), members[1].n, table.concat(parts))
end

return M

-- Delivery records: one field each of the `log` hash, with the attempts appended.
local commands = require('lib.commands')
local keys = require('lib.keys')
local AttemptFrame = require('layout.attempt_frame')
local BatchHeader = require('layout.batch_header')
local BatchMember = require('layout.batch_member')
local Delivery = require('layout.delivery')
local DeliveryKey = require('layout.delivery_key')
local DeliveryStatus = require('codes.delivery_status')

local M = {}

local call, bulk, append = redis.call, commands.bulk, commands.append
local key_of, decode, encode = DeliveryKey.pack, Delivery.decode, Delivery.encode

local MOST_ATTEMPT_BYTES = 64 * 1024

-- The sorted sets that list a subscription's deliveries by number. Success needs none, which keeps the usual path
-- cheap.
M.INDEX = {
  [DeliveryStatus.PENDING] = 'waiting',
  [DeliveryStatus.FAILED] = 'failed',
  [DeliveryStatus.SKIPPED] = 'skipped',
}

local function read(tx, key, raw)
  if not raw then return false end
  local sid, n = DeliveryKey.unpack(key)
  local r = #raw >= Delivery.size and decode(raw)
  if not r or r.status > DeliveryStatus.SKIPPED then
    append(tx.faults, 'delivery ' .. n .. ' of subscription ' .. sid .. ' in ' .. tx.keys.log)
    return false
  end
  r.n, r.key = n, key
  return r
end

-- Records in the order asked; false where there is none.
function M.by_keys(tx, wanted)
  local known, found = tx.records, bulk('HMGET', tx.keys.log, wanted)
  for i = 1, #wanted do
    local key = wanted[i]
    local r = known[key]
    if r == nil then
      r = read(tx, key, found[i])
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

function M.save(tx, r)
  append(tx.log_writes, r.key, encode(r))
end

-- Replays can go on for ever, so the oldest attempts make room.
function M.add_attempt(r, attempt)
  local all = r.attempts .. AttemptFrame.pack(#attempt) .. attempt
  while #all > MOST_ATTEMPT_BYTES do
    all = string.sub(all, AttemptFrame.size + AttemptFrame.unpack(all) + 1)
  end
  r.attempts = all
end

-- The numbers in the batch whose first is `leader`, and the token that fixes its id.
function M.batch(tx, s, leader)
  local raw = call('HGET', keys.of_subscription(tx, s, 'batches'), leader)
  if not raw then return { leader }, nil end
  local numbers = {}
  for at = BatchHeader.size + 1, #raw, BatchMember.size do numbers[#numbers + 1] = BatchMember.unpack(raw, at) end
  return numbers, (BatchHeader.unpack(raw))
end

function M.save_batch(tx, s, members, token)
  local parts = { BatchHeader.pack(token) }
  for i, r in ipairs(members) do parts[i + 1] = BatchMember.pack(r.n) end
  call('HSET', keys.of_subscription(tx, s, 'batches'), members[1].n, table.concat(parts))
end

return M

-- Makes room: forgets the oldest history of the tenants who hold most, and what was delivered before what was not.
local commit = require('lib.commit')
local records = require('lib.records')
local trimming = require('lib.trimming')
local usage = require('lib.usage')

local call = redis.call

local STEP = 400
local MOST_TENANTS = 32
-- A tenant loses this share of its history at a time, so that those who hold about the same lose about the same.
local BITE = 1 / 8
local SAMPLE_GAP = 1 / 4
local ANY_TIME = 2 ^ 48

local function evict(tx, floor)
  local left = STEP
  local forgotten = 0
  for _, tenant in ipairs(call('ZRANGE', tx.keys.holders, '+inf', floor, 'BYSCORE', 'REV', 'LIMIT', 0, MOST_TENANTS)) do
    if left <= 0 or records.has_read_enough(tx) then break end
    local used = usage.of(tx, tenant)
    local most = math.min(left, math.max(1, math.floor((used.records - used.pending) * BITE)))
    for _, list in ipairs(trimming.LISTS) do
      local seen, gone = trimming.trim(tx, tenant, list, ANY_TIME, most)
      left = left - seen
      forgotten = forgotten + gone
      if seen > 0 then break end
    end
    trimming.reindex(tx, tenant)
  end
  commit(tx)
  return forgotten
end

-- About how many bytes of history there are. The partition's totals would also count what cannot be trimmed, such as a
-- deleted backlog that is yet to be freed, and others would pay for it.
local function history_size(tx)
  local count = call('ZCARD', tx.keys.holders)
  local size = 0
  local done = 0
  while done < count do
    -- There may be very many, so further down the ranks one tenant stands for several.
    local stride = math.min(count - done, math.floor(done * SAMPLE_GAP) + 1)
    done = done + stride
    local used = usage.of(tx, call('ZRANGE', tx.keys.holders, done - 1, done - 1, 'REV')[1])
    size = size + stride * usage.history(used)
  end
  return size
end

return function(tx, args)
  local forgotten
  if args.floor and tx.archive then
    -- No one loses anything, so the oldest goes, which the archive is the most likely to have.
    local seen
    seen, forgotten = trimming.trim_oldest(tx, ANY_TIME)
    commit(tx)
    if seen == 0 then return {} end
  elseif args.floor then
    forgotten = evict(tx, args.floor)
  end
  local most_held = call('ZRANGE', tx.keys.holders, 0, 0, 'REV', 'WITHSCORES')[2]
  most_held = most_held and math.max(0, tonumber(most_held))
  return { forgotten = forgotten, most_held = most_held, history = history_size(tx) }
end

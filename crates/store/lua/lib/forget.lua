-- Takes records out of the log, and frees the events that nothing refers to any more.
--@include moves

local forgotten, references = {}, {}

local function forget(r)
  forgotten[#forgotten + 1] = r.field
  references[r.event] = (references[r.event] or 0) + 1
  records[r.field] = false
end

local function free_forgotten()
  bulk('HDEL', P .. 'log', forgotten)
  local unused = {}
  for event, dropped in pairs(references) do
    local key = event_key(event)
    local head = call('BITFIELD', key, 'INCRBY', 'i32', 0, -dropped, 'GET', 'u48', 32, 'GET', 'u8', 80)
    if head[1] <= 0 then
      local left = head[2] + REMEMBER_ID - now
      -- An empty value keeps the id for a while, so that a repeat is still dropped.
      if head[3] == 1 and left > 0 then call('SET', key, '', 'PX', left) else append(unused, key) end
    end
  end
  bulk('DEL', nil, unused)
end

-- Notes that first..last have left the log. Above `bottom`, `gone:<sid>` holds such runs, each as its
-- first number scored by its last, so that a listing can jump over them.
local function mark_gone(s, first, last)
  local key = own(s, 'gone')
  if s.trimmed > s.bottom then
    local above = call('ZSCORE', key, last + 1)
    if above then
      call('ZREM', key, last + 1)
      last = tonumber(above)
    end
    first = tonumber(call('ZRANGE', key, first - 1, first - 1, 'BYSCORE')[1]) or first
  end
  if first == s.bottom + 1 then s.bottom = last else call('ZADD', key, last, first) end
  s.trimmed = max(s.trimmed, last)
end

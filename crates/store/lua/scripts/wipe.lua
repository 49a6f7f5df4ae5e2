-- One step of emptying a partition that is to be rebuilt. The first gives it a new marker, and the others remove keys.
local commands = require('lib.commands')
local keys = require('lib.keys')
local phases = require('lib.phases')
local Phase = require('codes.phase')

local call = redis.call

-- What tests have set.
local KEPT = { clock_offset = true, frozen_at = true }

return function(meta, args)
  local lock = keys.of_partition(meta).recoverer
  phases.require_lock(lock, args.token)
  if #args.marker > 0 then
    for _, field in ipairs(call('HKEYS', meta)) do
      if not KEPT[field] then call('HDEL', meta, field) end
    end
    call('HSET', meta, 'phase', Phase.CLOSED, 'is_partial', 1, 'node', phases.node(), unpack(args.marker))
  end
  local unwanted = {}
  for _, key in ipairs(args.keys) do
    if key ~= meta and key ~= lock then commands.append(unwanted, key) end
  end
  commands.bulk('UNLINK', nil, unwanted)
  return true
end

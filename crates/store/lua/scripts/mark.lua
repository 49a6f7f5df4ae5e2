-- Reads a partition's marker, after writing it if asked. It runs without a marker, and so without a transaction.
local keys = require('lib.keys')
local Mode = require('codes.mark_mode')

local call = redis.call

return function(meta, args)
  if args.mode == Mode.SET or (args.mode == Mode.CREATE and call('HEXISTS', meta, 'epoch') == 0) then
    call('HSET', meta, unpack(args.fields))
  end
  if args.started_over then call('SET', keys.of_partition(meta).prefix .. 'started_over', '') end
  local marker = {}
  local fields = call('HGETALL', meta)
  for i = 1, #fields, 2 do marker[fields[i]] = fields[i + 1] end
  return marker
end

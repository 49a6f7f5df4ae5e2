-- Creates, replaces or deletes one record of a small collection, unless another caller changed it first.
local commands = require('lib.commands')
local transaction = require('lib.transaction')
local Result = require('codes.result')

local call = redis.call
local bulk = commands.bulk

return function(tx, args)
  local values = tx.keys.prefix .. 'records:' .. args.collection
  local handles = values .. ':handles'
  local order = values .. ':order'
  local present = call('HGET', values, args.name) or ''
  transaction.always_write(tx)
  if present == args.new then return { result = Result.DONE } end
  if present ~= args.old then return { result = Result.CHANGED } end
  if present == '' and call('HLEN', values) >= args.limit then return { result = Result.TOO_MANY } end
  for _, owner in ipairs(bulk('HMGET', handles, args.new_handles)) do
    if owner and owner ~= args.name and call('HEXISTS', values, owner) == 1 then return { result = Result.TAKEN } end
  end
  if present ~= '' then
    bulk('HDEL', handles, args.old_handles)
    call('ZREM', order, args.old_handles[1])
    call('HDEL', values, args.name)
  end
  if args.new ~= '' then
    for _, handle in ipairs(args.new_handles) do call('HSET', handles, handle, args.name) end
    call('ZADD', order, 0, args.new_handles[1])
    call('HSET', values, args.name, args.new)
  end
  return { result = Result.DONE }
end

-- Keeps one sample of the installation's totals for each period, whichever scheduler brings it first.
local call = redis.call

return function(tx, args)
  local key = tx.keys.prefix .. 'samples'
  if call('ZCOUNT', key, args.period, args.period) > 0 then return false end
  call('ZADD', key, args.period, args.sample)
  return call('ZREMRANGEBYSCORE', key, '-inf', args.period - args.kept)
end

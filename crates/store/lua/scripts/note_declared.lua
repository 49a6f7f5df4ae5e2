-- Moves the cursor of the migration's last part, in which tenants' records are declared again, or with none ends it.
return function(tx, args)
  if args.through == '' then return redis.call('HDEL', tx.keys.meta, 'declared_through') end
  if redis.call('HEXISTS', tx.keys.meta, 'declared_through') == 0 then return false end
  return redis.call('HSET', tx.keys.meta, 'declared_through', args.through)
end

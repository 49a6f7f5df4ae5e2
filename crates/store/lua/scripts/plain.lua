-- Runs one ordinary command behind the marker check, for the small, bounded records beside the log.
return function(tx, args)
  return redis.call(args.command, tx.keys.prefix .. args.key, unpack(args.rest))
end

-- Runs one ordinary command behind the marker check. Only reads are let through, so that no write can go uncharged.
local READS = {
  EXISTS = true, GET = true, HGET = true, HGETALL = true, HSCAN = true, LRANGE = true, ZCARD = true,
  ZCOUNT = true, ZRANGE = true, ZRANGEBYLEX = true, ZREVRANGEBYLEX = true, ZSCORE = true,
}

return function(tx, args)
  if not READS[args.command] then error(args.command .. ' is not a read') end
  return redis.call(args.command, tx.keys.prefix .. args.key, unpack(args.rest))
end

-- Lists the commands that scripts need, and that Redis's ACL forbids to this user.
local NEEDED = {
  'APPEND', 'DEL', 'EXISTS', 'GET', 'GETRANGE', 'HDEL', 'HEXISTS', 'HGET', 'HGETALL', 'HINCRBY', 'HKEYS',
  'HLEN', 'HMGET', 'HSCAN', 'HSET', 'HSETNX', 'HSTRLEN', 'LINDEX', 'LLEN', 'LPOP', 'LPUSH', 'LRANGE', 'LREM', 'LSET',
  'LTRIM', 'MGET', 'MSET', 'PEXPIRE', 'PTTL', 'RPUSH', 'SCAN', 'SET', 'SETRANGE', 'STRLEN', 'TIME', 'UNLINK', 'ZADD',
  'ZCARD', 'ZCOUNT', 'ZMSCORE', 'ZRANGE', 'ZRANGEBYLEX', 'ZREM', 'ZREMRANGEBYRANK', 'ZREMRANGEBYSCORE',
  'ZREVRANGEBYLEX', 'ZSCAN', 'ZSCORE', 'ZUNIONSTORE',
}

-- Some versions refuse to answer unless the number of arguments suits the command.
local function is_allowed(command, key)
  local arguments = { key, key, key, key }
  for count = #arguments, 0, -1 do
    local has_answered, allowed = pcall(redis.acl_check_cmd, command, unpack(arguments, 1, count))
    if has_answered then return allowed end
  end
  return true
end

return function(key)
  local forbidden = {}
  for _, command in ipairs(NEEDED) do
    if not is_allowed(command, key) then forbidden[#forbidden + 1] = command end
  end
  return forbidden
end

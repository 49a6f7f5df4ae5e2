#!lua flags=allow-oom
-- Reads a partition's marker, after writing it if asked. The one script that runs without a marker.
--
-- ARGV[2]    'read'; 'create', to write only if there is none; or 'set'
-- ARGV[3..]  fields and their values
-- Result: {epoch, format, partitions, data key, complete}

if ARGV[2] == 'set' or (ARGV[2] == 'create' and redis.call('HEXISTS', KEYS[1], 'epoch') == 0) then
  redis.call('HSET', KEYS[1], unpack(ARGV, 3))
end
return { 0, {}, redis.call('HMGET', KEYS[1], 'epoch', 'format', 'partitions', 'data_key', 'complete') }

-- What a publisher needs to know of a name. It is a script so that it fails on a partition that has lost its data.
local keys = require('lib.keys')

return function(tx, args)
  local name = args.name
  local alias_of, deleted_at, many_ids = unpack(redis.call('MGET',
    keys.of_tenant(tx, name, 'alias'), keys.of_tenant(tx, name, 'deleted'), keys.of_tenant(tx, name, 'many_ids')))
  return { alias_of = alias_of, deleted_at = deleted_at, has_many_ids = many_ids and true }
end

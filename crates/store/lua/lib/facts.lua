-- Facts: the keys and fields that must outlast Redis, such as settings. These functions write one, and note it for the
-- archive. Keys are named without the partition's prefix.
--
-- `terms` may have when it `expires`, and the `owner` whose settings are charged its `cost`.
local Fact = require('layout.fact')
local Kind = require('codes.fact_kind')

local M = {}
local call = redis.call

local NO_TERMS = {}

-- For what the caller has written itself.
function M.note(tx, kind, key, field, value, terms)
  terms = terms or NO_TERMS
  local fact = Fact.pack(kind, terms.expires or 0, terms.cost or 0, #value, key, tostring(field), terms.owner or '')
  tx.facts[#tx.facts + 1] = fact .. value
end

function M.set(tx, key, value, terms)
  if terms and terms.expires then
    call('SET', tx.keys.prefix .. key, value, 'PX', math.max(1, terms.expires - tx.now))
  else
    call('SET', tx.keys.prefix .. key, value)
  end
  M.note(tx, Kind.STRING, key, '', tostring(value), terms)
end

function M.set_field(tx, key, field, value, terms)
  call('HSET', tx.keys.prefix .. key, field, value)
  M.note(tx, Kind.FIELD, key, field, tostring(value), terms)
end

function M.add_member(tx, key, member, score)
  call('ZADD', tx.keys.prefix .. key, score, member)
  M.note(tx, Kind.MEMBER, key, member, string.format('%d', score))
end

function M.remove(tx, key)
  call('UNLINK', tx.keys.prefix .. key)
  M.note(tx, Kind.REMOVED, key, '', '')
end

-- These two return how many were removed.
function M.remove_field(tx, key, field)
  M.note(tx, Kind.REMOVED, key, field, '')
  return call('HDEL', tx.keys.prefix .. key, field)
end

function M.remove_member(tx, key, member)
  M.note(tx, Kind.REMOVED, key, member, '')
  return call('ZREM', tx.keys.prefix .. key, member)
end

return M

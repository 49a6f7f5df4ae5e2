-- The way into every script: checks the marker, names the arguments, commits, and puts the reply's fields in order.
--
-- KEYS[1]  the partition's `meta` hash; every other key is named after it
-- KEYS[2]  a key that never exists. With one key present and one missing, Redis Cluster refuses a script whole while
--          the slot moves, rather than failing it halfway.
-- ARGV[1]  the epoch that the caller found at its start
-- ARGV[2] and ARGV[3]  the highest term and serial that the caller has seen; the script's declared arguments follow
-- Every reply is {now, faults, the script's own result, the partition's `Mark`}.
local phases = require('lib.phases')
local transaction = require('lib.transaction')
local Phase = require('codes.phase')

-- Each reader takes an argument that starts at `at`, and returns it with where the next one starts.
local readers = {}

function readers.text(argv, at) return argv[at], at + 1 end
function readers.number(argv, at) return tonumber(argv[at]) or false, at + 1 end
function readers.flag(argv, at) return argv[at] == '1', at + 1 end

function readers.texts(argv, at)
  local list = {}
  local count = tonumber(argv[at])
  for i = 1, count do list[i] = argv[at + i] end
  return list, at + count + 1
end

function readers.rest(argv, at) return { unpack(argv, at) }, #argv + 1 end

local function read_arguments(declared, argv)
  local args = {}
  local at = 4
  for i = 1, #declared do
    local argument = declared[i]
    args[argument.name], at = readers[argument.kind](argv, at)
  end
  return args
end

local function in_order(fields, result)
  if #fields == 0 then return result or false end
  local values = {}
  for i = 1, #fields do values[i] = result[fields[i]] or false end
  return values
end

return function(signature, keys, argv)
  local script = require(signature.module)
  local args = read_arguments(signature.arguments, argv)
  if signature.unmarked then return { 0, {}, in_order(signature.reply, script(keys[1], args)), '' } end
  local tx = transaction.begin(keys[1], argv[1])
  if not tx then return redis.error_reply('NOMARKER ' .. keys[1]) end
  phases.check(tx, tonumber(argv[2]), tonumber(argv[3]))
  local may_run = tx.phase == Phase.OPEN or signature.recovers or (signature.settles and tx.phase == Phase.SETTLING)
  if not may_run then return redis.error_reply('RECOVERING ' .. keys[1]) end
  local result = in_order(signature.reply, script(tx, args))
  if signature.commits then
    transaction.always_write(tx)
    -- Only now, since through EVAL each call builds every module that it requires.
    require('lib.commit')(tx)
  end
  return { tx.now, tx.faults, result, phases.mark(tx) }
end

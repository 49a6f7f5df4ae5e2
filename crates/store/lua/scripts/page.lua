-- Reads a page of a subscription's log.
local events = require('lib.events')
local keys = require('lib.keys')
local search = require('lib.search')
local subscriptions = require('lib.subscriptions')
local Delivery = require('layout.delivery')

local MOST_BYTES = 4 * 1024 * 1024

return function(tx, args)
  local s = subscriptions.live(tx, args.sid)
  if not s then return { exists = false } end
  -- One more than asked for tells whether there is a next page.
  local query = {
    status = args.status, low = args.low, high = args.high, step = args.descending and -1 or 1, limit = args.limit + 1,
  }
  if args.event ~= '' then
    local n = events.number_for(tx, args.event, s)
    query.low, query.high = math.max(query.low, n), math.min(query.high, n)
  end
  local found, next_after = search(tx, s, query)
  local page, bytes = { exists = true, head = s.last, trimmed = s.trimmed, numbers = {}, records = {}, events = {} }, 0
  for i, r in ipairs(found) do
    if i > args.limit or bytes > MOST_BYTES then
      next_after = found[i - 1].n
      break
    end
    page.numbers[i], page.records[i] = r.n, Delivery.encode(r)
    page.events[i] = args.payloads and redis.call('GET', keys.of_event(tx, r.event)) or events.head(tx, r.event)
    bytes = bytes + #r.attempts + (args.payloads and r.size or 0)
  end
  page.next_after = next_after
  return page
end

-- Reads a page of a subscription's log.
local events = require('lib.events')
local gaps = require('lib.gaps')
local holes = require('lib.holes')
local keys = require('lib.keys')
local pause = require('lib.pause')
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
  local n = args.event ~= '' and events.number_for(tx, args.event, s)
  if n and n > 0 then
    query.low = math.max(query.low, n)
    query.high = math.min(query.high, n)
  end
  local found = {}
  local next_after = nil
  if n ~= 0 then found, next_after = search(tx, s, query) end
  local page = { exists = true, head = s.last, numbers = {}, records = {}, events = {} }
  local bytes = 0
  for i, r in ipairs(found) do
    if i > args.limit or bytes > MOST_BYTES then
      next_after = found[i - 1].n
      break
    end
    page.numbers[i] = r.n
    page.records[i] = Delivery.encode(r)
    page.events[i] = args.payloads and redis.call('GET', keys.of_event(tx, r.event)) or events.head(tx, r.event)
    bytes = bytes + #r.attempts + (args.payloads and r.size or 0)
  end
  page.next_after = next_after
  page.visible = pause.feed_head(tx, s)
  page.hole_first, page.hole_last, page.hole_reason = gaps.next_hole(tx, s, args.low)
  page.expired = math.max(tx.archive and s.expired or s.trimmed, holes.last(tx, s))
  query[args.descending and 'low' or 'high'] = next_after or (args.descending and query.low or query.high)
  page.gaps, page.gaps_end = gaps.for_archive(tx, s, query)
  return page
end

-- A subscription as the API shows it.
--@include pace

-- {sid, its record, its state as JSON}
local function describe(s)
  local at, why = next_request(s)
  local held = s.pending > 0 and (not at or at > now) and why or nil
  return { s.sid, call('HGET', P .. 'subs', s.sid), cjson.encode({
    status = s.status, version = s.version, last = s.last, oldest = s.trimmed + 1, pending = s.pending,
    leased = s.leased, window = window_of(s), sent = s.sent, last_sent = s.last_sent, last_error = s.last_error,
    failing_since = s.failing_since, opened = s.opened, held = held, held_until = held and at or 0,
  }) }
end

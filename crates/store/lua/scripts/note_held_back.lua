-- Notes for a moment that a producer holds events which it cannot number yet. RabbitMQ does not count those as waiting.
return function(tx, args)
  return redis.call('SET', tx.keys.prefix .. 'held_back', '', 'PX', args.lasts)
end

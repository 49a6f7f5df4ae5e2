-- Notes that an events queue is being consumed just now, so that whatever RabbitMQ had to deliver again has come.
return function(tx, args)
  return redis.call('HSET', tx.keys.prefix .. 'intake', args.queue, tx.now)
end

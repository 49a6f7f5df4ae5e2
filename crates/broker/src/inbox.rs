//! Consuming a queue in batches.

use crate::{
    Broker, Error, Message, Result,
    session::{COMMAND_TIMEOUT, Session},
    topology, within,
};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use lapin::{
    Consumer,
    options::{BasicAckOptions, BasicRejectOptions},
};
use std::{future::ready, time::Duration};

pub const MOST_PREFETCH: u16 = 2000;

/// After any error, drop it and open another: what was not acknowledged comes again, in order.
pub struct Inbox {
    session: Session,
    consumer: Consumer,
}

impl Broker {
    /// Consumes an events queue, or stands by if another consumer has it. After [`Error::Garbled`], only a
    /// `careful` one can go on.
    pub async fn events(&self, index: u16, prefetch: u16, careful: bool) -> Result<Inbox> {
        self.consume(&self.events_name(index), prefetch, careful).await
    }

    pub(crate) async fn consume(&self, queue: &str, prefetch: u16, careful: bool) -> Result<Inbox> {
        let session = self.session_with(queue, careful).await?;
        let consumer = within(COMMAND_TIMEOUT, async {
            session.channel.basic_qos(prefetch, Default::default()).await?;
            session.channel.basic_consume(queue.into(), "".into(), Default::default(), Default::default()).await
        })
        .await;
        match consumer {
            // The node has just answered the declarations. For a queue that is not running, it crashes the channel
            // or never answers.
            Err(error) if error == Error::timeout() || error.to_string().contains("INTERNAL_ERROR") => {
                Err(Error::QueueDown(queue.into()))
            }
            consumer => Ok(Inbox { session, consumer: consumer? }),
        }
    }

    /// Checks that every queue runs, by consuming it for a moment. Nothing is taken out. It asks for as many as any
    /// producer may have returned, since on RabbitMQ 3.10 those that it took would go behind those that it left.
    pub async fn check_queues(&self) -> Result<()> {
        for queue in self.events_names().chain([self.rejected_name()]).collect::<Vec<_>>() {
            self.consume(&queue, if queue == self.rejected_name() { 1 } else { MOST_PREFETCH }, true)
                .await?
                .close()
                .await;
        }
        Ok(())
    }
}

impl Inbox {
    /// Waits for one message, then takes what else has come, up to the limits. Safe to cancel.
    pub async fn next_batch(&mut self, most: usize, most_bytes: usize) -> Result<Vec<Message>> {
        let cancelled = || Error::Unavailable("it ended the subscription to a queue".into());
        let first = self.consumer.next().await.ok_or_else(cancelled)??;
        let mut bytes = first.data.len();
        let mut batch = vec![Message(first)];
        while batch.len() < most && bytes < most_bytes {
            let Some(next) = self.consumer.next().now_or_never() else { break };
            let delivery = next.ok_or_else(cancelled)??;
            bytes += delivery.data.len();
            batch.push(Message(delivery));
        }
        Ok(batch)
    }

    /// How many consume this queue, this one included.
    pub(crate) async fn consumers(&self) -> Result<u32> {
        Ok(topology::look_at(&self.session.channel, self.consumer.queue().as_str()).await?.consumer_count())
    }

    /// RabbitMQ answers a channel's commands in order, so it then has all that were sent before.
    pub async fn await_acknowledgements(&self) -> Result<()> {
        self.consumers().await.map(drop)
    }

    pub fn is_open(&self) -> bool {
        self.session.is_open()
    }

    /// Whether it ended with an [`Error::Garbled`] that `next_batch` did not get to. Any other call says only
    /// that it is closed.
    pub async fn was_garbled(&mut self) -> bool {
        if self.is_open() {
            return false;
        }
        // The cause comes behind the messages that were not taken.
        let rest = (&mut self.consumer).try_for_each(|_| ready(Ok(())));
        within(Duration::from_secs(1), rest).await == Err(Error::Garbled)
    }

    /// Acknowledges this message and all before it.
    pub async fn ack_through(&self, message: &Message) -> Result<()> {
        self.acknowledge(message, true).await
    }

    pub async fn ack(&self, message: &Message) -> Result<()> {
        self.acknowledge(message, false).await
    }

    async fn acknowledge(&self, message: &Message, multiple: bool) -> Result<()> {
        let ack = self.session.channel.basic_ack(message.0.delivery_tag, BasicAckOptions { multiple });
        within(COMMAND_TIMEOUT, ack).await
    }

    /// Has RabbitMQ itself move a message to the rejected queue, which cannot add a reason.
    pub async fn dead_letter(&self, message: &Message) -> Result<()> {
        let reject = self.session.channel.basic_reject(message.0.delivery_tag, BasicRejectOptions { requeue: false });
        within(COMMAND_TIMEOUT, reject).await
    }

    /// Closes the channel rather than cancel the consumer, so that a standby gets the prefetched events first.
    pub async fn close(self) {
        self.session.close().await;
    }
}

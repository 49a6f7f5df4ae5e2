//! The exchanges and queues. RabbitMQ refuses to declare a queue again with other arguments, so these
//! are a stored format.

use crate::{
    Broker, Result,
    session::{COMMAND_TIMEOUT, Session},
    within,
};
use lapin::{
    Channel, ExchangeKind,
    options::{ExchangeDeclareOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable},
};
use tallyhook_core::event::WAITING_QUEUE;

/// Large and positive: "unlimited" is spelled differently, and dangerously, across versions.
const DELIVERY_LIMIT: i32 = 1_000_000;
/// A job only says where to look, and is issued again, so old ones can be dropped.
const JOBS_KEPT: i32 = 1000;

/// Each testimony has all that its writer knows, so only the newest few are kept.
pub(crate) const TESTIMONIES_KEPT: i32 = 20;

/// An application's own exchange, and the routing keys to take from it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Binding {
    pub exchange: String,
    pub key: String,
}

impl std::str::FromStr for Binding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (exchange, key) = text.split_once('=').unwrap_or((text, "#"));
        if exchange.is_empty() || exchange.len() > 255 || key.len() > 255 {
            return Err("must be like `shop` or `shop=order.*`, with names of up to 255 bytes".into());
        }
        Ok(Self { exchange: exchange.into(), key: key.into() })
    }
}

fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

async fn quorum_queue(channel: &Channel, name: &str, more: &[(&str, AMQPValue)]) -> lapin::Result<()> {
    let mut arguments = FieldTable::default();
    arguments.insert("x-queue-type".into(), text("quorum"));
    arguments.insert("x-delivery-limit".into(), DELIVERY_LIMIT.into());
    for (key, value) in more {
        arguments.insert((*key).into(), value.clone());
    }
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(name.into(), durable, arguments).await.map(drop)
}

/// Declares the exchange that feeds the queue of the same name.
async fn feed(channel: &Channel, name: &str, kind: ExchangeKind) -> lapin::Result<()> {
    let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
    channel.exchange_declare(name.into(), kind, durable, FieldTable::default()).await?;
    channel.queue_bind(name.into(), name.into(), "#".into(), Default::default(), FieldTable::default()).await
}

impl Broker {
    /// The name of an events exchange and of its queue. The first has no number.
    pub fn events_name(&self, index: u16) -> String {
        match index {
            0 => format!("{}.events", self.0.namespace),
            WAITING_QUEUE => format!("{}.waiting", self.0.namespace),
            _ => format!("{}.events.{index}", self.0.namespace),
        }
    }

    pub(crate) fn events_names(&self) -> impl Iterator<Item = String> {
        (0..self.0.exchanges).chain([WAITING_QUEUE]).map(|index| self.events_name(index))
    }

    pub(crate) fn witness_name(&self) -> String {
        format!("{}.witness", self.0.namespace)
    }

    pub(crate) fn jobs_name(&self) -> String {
        format!("{}.jobs", self.0.namespace)
    }

    pub(crate) fn rejected_name(&self) -> String {
        format!("{}.rejected", self.0.namespace)
    }

    pub(crate) async fn declare(&self, channel: &Channel) -> lapin::Result<()> {
        let never_drop = ("x-overflow", text("reject-publish"));
        let rejected = self.rejected_name();
        quorum_queue(channel, &rejected, std::slice::from_ref(&never_drop)).await?;
        // Through an exchange, so that a rejected message keeps its routing key.
        feed(channel, &rejected, ExchangeKind::Fanout).await?;
        quorum_queue(channel, &self.jobs_name(), &[("x-max-length", JOBS_KEPT.into())]).await?;
        quorum_queue(channel, &self.witness_name(), &[("x-max-length", TESTIMONIES_KEPT.into())]).await?;
        let events = [
            ("x-single-active-consumer", true.into()),
            ("x-dead-letter-exchange", text(&rejected)),
            ("x-dead-letter-strategy", text("at-least-once")),
            never_drop,
        ];
        for name in self.events_names().collect::<Vec<_>>() {
            quorum_queue(channel, &name, &events).await?;
            feed(channel, &name, ExchangeKind::Topic).await?;
        }
        Ok(())
    }

    /// Feeds the first events queue from exchanges that already exist.
    pub async fn bind(&self, bindings: &[Binding]) -> Result<()> {
        let session = self.session("bindings").await?;
        for Binding { exchange, key } in bindings {
            let queue = self.events_name(0).into();
            let none = FieldTable::default();
            let bound =
                session.channel.queue_bind(queue, (**exchange).into(), (**key).into(), Default::default(), none);
            within(COMMAND_TIMEOUT, bound).await?;
        }
        session.close().await;
        Ok(())
    }

    pub fn depths(&self) -> Depths {
        Depths { broker: self.clone(), session: None }
    }
}

/// Reads how many messages wait in each queue, over a connection that it keeps.
pub struct Depths {
    broker: Broker,
    session: Option<Session>,
}

impl Depths {
    pub const QUEUES: [&str; 3] = ["events", "jobs", "rejected"];

    /// In the order of `QUEUES`, with all events queues together.
    pub async fn read(&mut self) -> Result<[u64; 3]> {
        self.survey().await.map(|Queues { events, jobs, rejected, .. }| [events, jobs, rejected])
    }

    pub async fn survey(&mut self) -> Result<Queues> {
        let broker = &self.broker;
        let session = match self.session.take().filter(Session::is_open) {
            Some(session) => session,
            None => broker.session("depths").await?,
        };
        let jobs = look_at(&session.channel, &broker.jobs_name()).await?;
        let mut queues = Queues {
            events: 0,
            jobs: jobs.message_count().into(),
            rejected: look_at(&session.channel, &broker.rejected_name()).await?.message_count().into(),
            producers: u32::MAX,
            deliverers: jobs.consumer_count(),
        };
        for index in (0..broker.exchanges()).chain([WAITING_QUEUE]) {
            let queue = look_at(&session.channel, &broker.events_name(index)).await?;
            queues.events += u64::from(queue.message_count());
            if index != WAITING_QUEUE {
                queues.producers = queues.producers.min(queue.consumer_count());
            }
        }
        self.session = Some(session);
        Ok(queues)
    }
}

/// How many messages wait, and who takes them.
#[derive(Clone, Copy)]
pub struct Queues {
    pub events: u64,
    pub jobs: u64,
    pub rejected: u64,
    /// On the events queue that has the fewest.
    pub producers: u32,
    pub deliverers: u32,
}

pub(crate) async fn look_at(channel: &Channel, queue: &str) -> Result<lapin::Queue> {
    let look = QueueDeclareOptions { passive: true, ..Default::default() };
    within(COMMAND_TIMEOUT, channel.queue_declare(queue.into(), look, FieldTable::default())).await
}

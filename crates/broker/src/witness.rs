//! The witness: a queue that keeps the latest of what processes have seen of Redis, for when they have all stopped.

use crate::{
    Broker, Error, Publisher, Result, installation,
    message::{Outgoing, PERSISTENT},
    session::{COMMAND_TIMEOUT, Session},
    topology::{self, TESTIMONIES_KEPT},
    within,
};
use futures_util::{StreamExt, TryStreamExt};
use lapin::{BasicProperties, options::QueueDeclareOptions};
use std::time::Duration;
use tallyhook_core::recovery::Testimony;

const LOOK_AGAIN: Duration = Duration::from_millis(10);

pub struct Testimonies {
    pub all: Vec<Testimony>,
    /// Some process could not add one, and has gone on numbering.
    pub is_incomplete: bool,
}

impl Publisher {
    pub async fn testify(&self, testimony: &Testimony) -> Result<()> {
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let body = serde_json::json!(testimony).to_string().into();
        self.send(vec![Outgoing { exchange: String::new(), key: self.broker.witness_name(), body, properties }]).await
    }
}

impl Broker {
    fn incomplete_name(&self) -> String {
        format!("{}.incomplete", self.witness_name())
    }

    /// Reads them, and leaves them there. It publishes nothing, and so works during an alarm.
    pub async fn testimonies(&self) -> Result<Testimonies> {
        let session = self.session("witness").await?;
        let read = async {
            let lock = format!("{}.reader", self.witness_name());
            take_lock(&session, &lock).await?;
            let all = read_all(&session, &self.witness_name()).await?;
            session.channel.queue_delete(lock.into(), Default::default()).await?;
            let is_incomplete = installation::declare(&session, self.incomplete_name(), true).await?;
            Ok::<_, Error>(Testimonies { all, is_incomplete })
        };
        let testimonies = within(COMMAND_TIMEOUT, read).await;
        session.close().await;
        testimonies
    }

    /// The sign is an exchange, since an alarm stops publishing but not declaring.
    pub async fn set_witness_incomplete(&self, is_incomplete: bool) -> Result<()> {
        let session = self.bare_session("witness", false).await?;
        let name = self.incomplete_name();
        if is_incomplete {
            within(COMMAND_TIMEOUT, installation::declare(&session, name, false)).await?;
        } else {
            within(COMMAND_TIMEOUT, session.channel.exchange_delete(name.into(), Default::default())).await?;
        }
        session.close().await;
        Ok(())
    }
}

/// One reader at a time, since a message that another holds cannot be seen. The lock is an exclusive queue, and so ends
/// with its connection.
async fn take_lock(session: &Session, name: &str) -> Result<()> {
    let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
    loop {
        // A refusal closes its channel.
        let channel = session.connection.create_channel().await?;
        match channel.queue_declare(name.into(), exclusive, Default::default()).await {
            Ok(_) => return Ok(()),
            Err(error) if error.to_string().contains("RESOURCE_LOCKED") => tokio::time::sleep(LOOK_AGAIN * 3).await,
            Err(error) => return Err(error.into()),
        }
    }
}

async fn read_all(session: &Session, queue: &str) -> Result<Vec<Testimony>> {
    let count = async || Ok::<_, Error>(topology::look_at(&session.channel, queue).await?.message_count());
    let expected = count().await?;
    // A consumer gets them all for one write to the queue's log, where each `get` would take one.
    let channel = session.connection.create_channel().await?;
    channel.basic_qos(u16::MAX, Default::default()).await?;
    let consumer = channel.basic_consume(queue.into(), "".into(), Default::default(), Default::default()).await?;
    let taken: Vec<_> = consumer.clone().take(expected as usize).try_collect().await?;
    channel.close(200, "read".into()).await?;
    // The next reader must find them back in the queue.
    while count().await? < expected.min(TESTIMONIES_KEPT as u32) {
        tokio::time::sleep(LOOK_AGAIN).await;
    }
    Ok(taken.iter().filter_map(|message| serde_json::from_slice(&message.data).ok()).collect())
}

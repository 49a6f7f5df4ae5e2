//! Reading the rejected queue, and taking messages out of it.

use crate::{
    Message, Publisher, Result,
    message::{REASON, REJECTED_AT, REJECTION},
    session::{COMMAND_TIMEOUT, Session},
    topology, within,
};
use futures_util::future::BoxFuture;
use lapin::options::QueueDeclareOptions;
use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};
use tallyhook_core::{
    Span, TenantId, Timestamp,
    event::{Cause, Rejected},
    text,
};

const LONGEST_WAIT: Duration = Duration::from_secs(60);
const LONGEST_BROWSE: Duration = Duration::from_secs(20);
const CLOCKS_MAY_DIFFER: Span = Span::seconds(3600);
const LONGEST_RETURN: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Disposal {
    /// Publish it as an event again.
    Republish,
    Discard,
}

impl Disposal {
    /// One that may be for its name's former tenant is published again only if it is asked for by its id.
    pub fn suits_any(self, reason: &str) -> bool {
        self == Self::Discard || !reason.starts_with(Cause::NameReused.label())
    }
}

impl Message {
    fn as_rejected(&self) -> Rejected {
        let header = |name| self.header(name).flatten().map(String::from);
        let reason = header(REASON).unwrap_or("RabbitMQ moved it here itself".into());
        let at = header(REJECTED_AT).and_then(|text| text.parse().ok()).map(Timestamp);
        let at = at.filter(|at| *at <= Timestamp::now() + CLOCKS_MAY_DIFFER);
        self.rejected_as(header(REJECTION).unwrap_or_default(), at.unwrap_or_default(), reason)
    }

    pub fn rejected_as(&self, id: String, at: Timestamp, reason: String) -> Rejected {
        Rejected {
            id,
            at,
            tenant: self.tenant().map(|name| text::excerpt(name.as_bytes(), 512)),
            kind: self.kind().into(),
            event_id: self.id().map(str::to_owned),
            reason,
            bytes: self.body().len(),
            excerpt: text::excerpt(self.body(), 200),
        }
    }
}

impl Publisher {
    /// One who goes through the queue hides its messages from any other. So each first declares an exclusive queue,
    /// which RabbitMQ refuses to the rest until that connection closes.
    async fn take_turn(&self, session: &Session) -> Result<()> {
        let name = format!("{}.turn", self.broker.rejected_name());
        let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
        let wait = async {
            loop {
                let channel = session.connection.create_channel().await?;
                if channel.queue_declare(name.as_str().into(), exclusive, Default::default()).await.is_ok() {
                    return lapin::Result::Ok(());
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        within(LONGEST_WAIT, wait).await
    }

    /// Shows `visit` the messages in the queue's order, and leaves them there. False if that took too long to finish.
    pub async fn browse_rejected(&self, mut visit: impl FnMut(Rejected, &[u8]) -> ControlFlow<()>) -> Result<bool> {
        let session = self.broker.bare_session("rejected", true).await?;
        let queue = self.broker.rejected_name();
        self.take_turn(&session).await?;
        let began = Instant::now();
        let mut is_over = false;
        let depth = topology::look_at(&session.channel, &queue).await?.message_count();
        while !is_over && began.elapsed() < LONGEST_BROWSE {
            let next = session.channel.basic_get(queue.as_str().into(), Default::default());
            let message = within(COMMAND_TIMEOUT, next).await?.map(|got| Message(got.delivery));
            is_over = message.is_none_or(|message| visit(message.as_rejected(), message.body()).is_break());
        }
        // They return to the queue a moment after their channel closes, and the next in turn must find them there.
        let _ = within(LONGEST_RETURN, async {
            session.channel.close(200, "done".into()).await?;
            let channel = session.connection.create_channel().await?;
            while topology::look_at(&channel, &queue).await.is_ok_and(|found| found.message_count() < depth) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            session.connection.close(200, "done".into()).await
        })
        .await;
        Ok(is_over)
    }

    /// Discards the messages for any of these names.
    pub async fn discard_rejected_of(&self, names: &[TenantId]) -> Result<()> {
        let session = self.broker.bare_session("rejected", true).await?;
        let queue = self.broker.rejected_name();
        self.take_turn(&session).await?;
        for _ in 0..topology::look_at(&session.channel, &queue).await?.message_count() {
            let next = session.channel.basic_get(queue.as_str().into(), Default::default());
            let Some(got) = within(COMMAND_TIMEOUT, next).await? else { break };
            let message = Message(got.delivery);
            if message.owner().is_ok_and(|owner| names.contains(&owner)) {
                within(COMMAND_TIMEOUT, message.0.ack(Default::default())).await?;
            }
        }
        session.close().await;
        Ok(())
    }

    /// Disposes of the messages with these rejection ids, or of all. Returns the id of each, which is
    /// empty for one that RabbitMQ put there itself. Such a one has only a name, so it is not republished if that
    /// `was_given_up` lately.
    pub async fn dispose_of_rejected<'a>(
        &self,
        ids: Option<&[String]>,
        disposal: Disposal,
        was_given_up: impl Fn(TenantId) -> BoxFuture<'a, bool>,
    ) -> Result<Vec<String>> {
        let session = self.broker.session_with("rejected", true).await?;
        self.take_turn(&session).await?;
        let queue = self.broker.rejected_name();
        let mut done = Vec::new();
        // Only those there now: one that is rejected again goes to the back, and must not go round for ever.
        for _ in 0..topology::look_at(&session.channel, &queue).await?.message_count() {
            if ids.is_some_and(|ids| ids.iter().all(|id| done.contains(id))) {
                break;
            }
            let next = session.channel.basic_get(queue.as_str().into(), Default::default());
            let Some(got) = within(COMMAND_TIMEOUT, next).await? else { break };
            let message = Message(got.delivery);
            let id = message.header(REJECTION).flatten().unwrap_or_default().into_owned();
            let reason = message.header(REASON).flatten().unwrap_or_default();
            if !ids.map_or_else(|| disposal.suits_any(&reason), |ids| !id.is_empty() && ids.contains(&id)) {
                continue;
            }
            if disposal == Disposal::Republish {
                if let (None, None, Ok(name)) = (ids, message.generation(), message.owner())
                    && was_given_up(name).await
                {
                    continue;
                }
                let exchange = self.exchange_of(message.tenant().as_deref().unwrap_or("default"));
                self.send(vec![message.forward(exchange, None, &[])]).await?;
            }
            within(COMMAND_TIMEOUT, message.0.ack(Default::default())).await?;
            done.push(id);
        }
        session.close().await;
        Ok(done)
    }
}

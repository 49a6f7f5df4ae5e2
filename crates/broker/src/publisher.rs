//! Confirmed publishing, for any number of callers over one connection.

use crate::{
    Broker, Error, Message, Owner, RECONNECT_PAUSE, Result,
    message::{self, Outgoing, REASON, REJECTED_AT, REJECTION},
    session::{COMMAND_TIMEOUT, Session},
    within,
};
use futures_util::future::try_join_all;
use lapin::{Confirmation, options::BasicPublishOptions};
use std::time::Duration;
use tallyhook_core::{Event, event::Rejected, health::Part, ids};
use tokio::sync::{mpsc, oneshot};

const DEADLINE: Duration = Duration::from_secs(4);
const MOST_CALLERS: usize = 512;

type Request = (Vec<Outgoing>, oneshot::Sender<Result<()>>);

/// A message that is to be rejected.
pub struct Refusal<'a> {
    pub message: &'a Message,
    pub owner: Option<&'a Owner>,
    pub note: &'a Rejected,
}

/// After an error a message may have been queued all the same.
#[derive(Clone)]
pub struct Publisher {
    pub(crate) broker: Broker,
    requests: mpsc::Sender<Request>,
}

impl Broker {
    /// A publisher, and the task that serves it until its last clone is dropped.
    pub fn publisher(&self, health: Part) -> (Publisher, impl Future<Output = ()> + use<>) {
        let (requests, queue) = mpsc::channel(MOST_CALLERS);
        (
            Publisher { broker: self.clone(), requests },
            Worker { broker: self.clone(), session: None, health }.run(queue),
        )
    }
}

impl Publisher {
    /// Publishes events in order, each to its tenant's exchange.
    pub async fn events(&self, events: impl IntoIterator<Item = Event>) -> Result<()> {
        let outgoing = |event: Event| message::outgoing(self.exchange_of(event.tenant.as_str()), event);
        self.send(events.into_iter().map(outgoing).collect()).await
    }

    pub fn depths(&self) -> crate::Depths {
        self.broker.depths()
    }

    pub(crate) fn exchange_of(&self, tenant: &str) -> String {
        self.broker.events_name(ids::place(tenant, self.broker.exchanges()))
    }

    /// Copies messages to the rejected queue.
    pub async fn reject(&self, rejected: &[Refusal<'_>]) -> Result<()> {
        let copy = |Refusal { message, owner, note }: &Refusal<'_>| {
            let at = note.at.0.to_string();
            let marks = [(REASON, note.reason.as_str()), (REJECTION, &note.id), (REJECTED_AT, &at)];
            message.forward(self.broker.rejected_name(), *owner, &marks)
        };
        self.send(rejected.iter().map(copy).collect()).await
    }

    pub(crate) async fn send(&self, messages: Vec<Outgoing>) -> Result<()> {
        let stopping = || Error::Unavailable("this process is stopping".into());
        let (reply, answer) = oneshot::channel();
        within(DEADLINE, async {
            self.requests.send((messages, reply)).await.map_err(|_| stopping())?;
            answer.await.map_err(|_| stopping())?
        })
        .await
    }
}

struct Worker {
    broker: Broker,
    session: Option<Session>,
    health: Part,
}

impl Worker {
    /// One batch is out at a time, and succeeds or fails whole: lapin may pin a returned message on
    /// the wrong confirm. With nothing to send it still looks after the connection, for `/readyz`.
    async fn run(mut self, mut queue: mpsc::Receiver<Request>) {
        let mut batch: Vec<Request> = Vec::new();
        loop {
            batch.retain(|(_, caller)| !caller.is_closed());
            let mut outcome = self.publish(&batch).await;
            if outcome == Err(Error::NotQueued) {
                // Connecting again declares whatever was deleted.
                outcome = self.publish(&batch).await;
            }
            self.health.watch(outcome.clone());
            for (_, caller) in batch.drain(..) {
                // A caller that gave up has already been told that the outcome is unknown.
                let _ = caller.send(outcome.clone());
            }
            if tokio::time::timeout(RECONNECT_PAUSE, queue.recv_many(&mut batch, MOST_CALLERS)).await == Ok(0) {
                break;
            }
        }
        if let Some(session) = self.session {
            session.close().await;
        }
    }

    async fn publish(&mut self, batch: &[Request]) -> Result<()> {
        let session = match self.session.take().filter(Session::is_open) {
            Some(session) => session,
            None => {
                let session = self.broker.session("publisher").await?;
                within(COMMAND_TIMEOUT, session.channel.confirm_select(Default::default())).await?;
                session
            }
        };
        let alarm = async {
            while !session.connection.status().blocked() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let outcome = tokio::select! {
            biased;
            () = alarm => Err(Error::Blocked),
            outcome = within(DEADLINE, confirmed(&session, batch)) => outcome,
        };
        if matches!(outcome, Ok(()) | Err(Error::Blocked)) {
            self.session = Some(session);
        }
        outcome
    }
}

async fn confirmed(session: &Session, batch: &[Request]) -> Result<()> {
    let mandatory = BasicPublishOptions { mandatory: true, immediate: false };
    let writes = batch.iter().flat_map(|(messages, _)| messages).map(|Outgoing { exchange, key, body, properties }| {
        session.channel.basic_publish((**exchange).into(), (**key).into(), mandatory, body, properties.clone())
    });
    // The first poll of each queues its frames, and they are first polled in order.
    let confirms = try_join_all(writes.collect::<Vec<_>>()).await?;
    for confirm in confirms {
        if !matches!(confirm.await?, Confirmation::Ack(None)) {
            return Err(Error::NotQueued);
        }
    }
    Ok(())
}

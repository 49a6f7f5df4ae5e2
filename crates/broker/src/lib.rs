//! Tallyhook's queues on RabbitMQ: topology, confirms and reconnects.

mod fences;
mod inbox;
mod installation;
mod jobs;
mod message;
mod nodes;
mod outbox;
mod publisher;
mod rejected;
mod sanitizer;
mod session;
mod topology;
mod version;
mod witness;

pub use inbox::{Inbox, MOST_PREFETCH};
pub use jobs::{Notifier, Wakeups};
pub use message::{Message, Owner};
pub use nodes::Nodes;
pub use publisher::{Publisher, Refusal};
pub use rejected::Disposal;
pub use tallyhook_core::event::WAITING_QUEUE;
pub use topology::{Binding, Depths, Queues};
pub use witness::Testimonies;

use std::{sync::Arc, time::Duration};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// How long a loop waits before it connects again.
pub const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("RabbitMQ is unavailable: {0}")]
    Unavailable(String),
    #[error("RabbitMQ has a memory or disk alarm, and takes no messages until it clears")]
    Blocked,
    #[error("RabbitMQ did not queue a message: its queue is missing, full or without a leader")]
    NotQueued,
    #[error("a message has a name or property that is not UTF-8; reading with more care from now on")]
    Garbled,
    #[error("RabbitMQ has the queue {0}, but cannot run it; see \"A queue does not start\" in docs/runbook.md")]
    QueueDown(String),
}

/// The pause before a loop connects again, after so many failures in a row. Only a queue that is down gets a longer
/// one: each try costs RabbitMQ a crashed channel, and it is slow to fix.
pub fn pause_after(error: &Error, failures: u32) -> Duration {
    RECONNECT_PAUSE * if matches!(error, Error::QueueDown(_)) { 1 << failures.min(4) } else { 1 }
}

impl Error {
    fn timeout() -> Self {
        Self::Unavailable("no answer in time".into())
    }
}

impl From<lapin::Error> for Error {
    fn from(error: lapin::Error) -> Self {
        match error.kind() {
            lapin::ErrorKind::ParsingError(_) => Self::Garbled,
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

#[derive(Clone)]
pub struct Config {
    pub nodes: Nodes,
    pub namespace: String,
    /// How many events exchanges there are, each with its own queue.
    pub exchanges: u16,
}

/// Opens connections. Publishing and consuming never share one, since an alarm stops all reading from a
/// connection that publishes, acknowledgements included.
#[derive(Clone)]
pub struct Broker(Arc<Config>, Arc<tokio::sync::Mutex<()>>);

impl Broker {
    pub fn new(config: Config) -> Self {
        Self(Arc::new(config), Arc::default())
    }

    pub fn exchanges(&self) -> u16 {
        self.0.exchanges
    }
}

/// lapin waits for ever on a server that has gone silent.
async fn within<T, E: Into<Error>>(limit: Duration, work: impl Future<Output = Result<T, E>>) -> Result<T> {
    let outcome = tokio::time::timeout(limit, work).await;
    outcome.map_err(|_| Error::timeout())?.map_err(Into::into)
}

//! One connection to RabbitMQ.

use crate::{Broker, Result, nodes::CONNECT_TIMEOUT, within};
use lapin::{Channel, Connection};
use std::time::Duration;

pub(crate) const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection with one channel. Dropping it closes both, which returns whatever was not acknowledged.
pub(crate) struct Session {
    pub connection: Connection,
    pub channel: Channel,
}

impl Session {
    pub fn is_open(&self) -> bool {
        self.connection.status().connected() && self.channel.status().connected()
    }

    /// Closes in good order, so that acknowledgements already sent are kept.
    pub async fn close(self) {
        // A connection that cannot close in time is dropped, which comes to the same.
        let _ = within(Duration::from_secs(2), async {
            self.channel.close(200, "done".into()).await?;
            self.connection.close(200, "done".into()).await
        })
        .await;
    }
}

impl Broker {
    pub(crate) async fn bare_session(&self, purpose: &str, careful: bool) -> Result<Session> {
        let connection = self.0.nodes.connect(purpose, careful).await?;
        let channel = within(CONNECT_TIMEOUT, connection.create_channel()).await?;
        Ok(Session { connection, channel })
    }

    /// Connects, and declares the topology again in case any of it was deleted.
    pub(crate) async fn session(&self, purpose: &str) -> Result<Session> {
        self.session_with(purpose, false).await
    }

    /// A `careful` one is slower, and can read any message.
    pub(crate) async fn session_with(&self, purpose: &str, careful: bool) -> Result<Session> {
        let session = self.bare_session(purpose, careful).await?;
        // One at a time: a second declaration of a new queue is answered before the queue can be used.
        let declare = async {
            let _alone = self.1.lock().await;
            self.declare(&session.channel).await
        };
        within(COMMAND_TIMEOUT, declare).await?;
        Ok(session)
    }
}

//! A sign of the installation outside Redis. Without one, a process that starts on an emptied Redis would take it for
//! a new installation, and drop the waiting events as matching nothing.
//!
//! The sign is two durable exchanges that nothing uses: one says that there is an installation, and one names the
//! epoch of its data.

use crate::{
    Broker, Result,
    session::{COMMAND_TIMEOUT, Session},
    within,
};
use lapin::{
    ErrorKind, ExchangeKind,
    options::ExchangeDeclareOptions,
    protocol::{AMQPErrorKind, AMQPSoftError},
};

/// False if `passive`, and there is no such exchange.
pub(crate) async fn declare(session: &Session, name: String, passive: bool) -> lapin::Result<bool> {
    // A miss closes its channel.
    let channel = session.connection.create_channel().await?;
    let options = ExchangeDeclareOptions { passive, durable: true, internal: true, ..Default::default() };
    let declared = channel.exchange_declare(name.into(), ExchangeKind::Fanout, options, Default::default()).await;
    match declared.as_ref().map_err(lapin::Error::kind) {
        Err(ErrorKind::ProtocolError(error)) if *error.kind() == AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND) => {
            Ok(false)
        }
        _ => declared.map(|()| true),
    }
}

impl Broker {
    fn sign_name(&self, epoch: Option<&str>) -> String {
        format!("{}.installation{}", self.0.namespace, epoch.map(|epoch| format!(".{epoch}")).unwrap_or_default())
    }

    /// Whether these queues belong with other data than that of `epoch`, which is `None` for an empty Redis.
    pub async fn expects_other_data(&self, epoch: Option<&str>) -> Result<bool> {
        let session = self.bare_session("check", false).await?;
        let exists = |epoch| within(COMMAND_TIMEOUT, declare(&session, self.sign_name(epoch), true));
        let other = exists(None).await? && (epoch.is_none() || !exists(epoch).await?);
        session.close().await;
        Ok(other)
    }

    /// Notes that these queues belong with the data of `epoch`.
    pub async fn adopt(&self, epoch: &str) -> Result<()> {
        let session = self.bare_session("check", false).await?;
        // In this order, so that another process never sees the second without the first.
        for epoch in [Some(epoch), None] {
            within(COMMAND_TIMEOUT, declare(&session, self.sign_name(epoch), false)).await?;
        }
        session.close().await;
        Ok(())
    }
}

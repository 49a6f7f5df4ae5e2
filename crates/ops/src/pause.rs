//! Holding all sending.

use crate::{Actor, Operator, Result, Staff};
use tallyhook_core::Timestamp;

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Pause {
    paused: bool,
    since: Option<Timestamp>,
}

impl Actor {
    /// Anyone who is signed in may know, since it explains why nothing is sent.
    pub async fn paused_since(&self) -> Result<Option<Timestamp>> {
        Ok(self.backend.store.paused_at().await?)
    }
}

impl Staff {
    pub async fn pause(&self) -> Result<Pause> {
        let since = self.actor().paused_since().await?;
        Ok(Pause { paused: since.is_some(), since })
    }
}

impl Operator {
    pub async fn set_paused(&self, pauses: bool) -> Result<Pause> {
        let backend = self.backend();
        let outcome = backend.store.set_paused(pauses).await;
        // Even after a failure, some partitions may have changed.
        backend.notifier.notify(&Vec::from_iter(0..backend.store.partitions()));
        let action = if pauses { "installation.paused" } else { "installation.resumed" };
        self.actor().audit(action, None, if outcome.is_ok() { "all sending" } else { "perhaps some sending" }).await;
        outcome?;
        self.pause().await
    }
}

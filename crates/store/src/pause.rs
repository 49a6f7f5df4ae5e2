//! The pause of the whole installation.

use crate::{Result, Store, scripts};
use futures_util::future::join_all;
use tallyhook_core::Timestamp;

impl Store {
    /// After an error, some partitions may have changed. It is safe to repeat.
    pub async fn set_paused(&self, pauses: bool) -> Result<()> {
        let each = (0..self.partitions()).map(|p| self.run_durably(self.call(p, scripts::Pause { pauses })));
        join_all(each).await.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// Since when any partition has been paused.
    pub async fn paused_at(&self) -> Result<Option<Timestamp>> {
        let each = self.run_everywhere::<Option<u64>>(|p| self.read(p, "HGET", "meta").arg("paused_at")).await?;
        Ok(each.into_iter().flatten().min().map(Timestamp))
    }
}

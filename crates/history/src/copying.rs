//! Waiting for the archive, before an answer that depends on what it has.

use crate::{History, Result};
use tallyhook_archive as archive;
use tallyhook_core::{TenantId, recovery::Mark};
use tallyhook_store::Safety;

impl History {
    /// Waits until the archive has a partition's journal up to a mark, and fails if that takes too long.
    pub(crate) async fn await_copy(&self, partition: u16, mark: Mark) -> Result<()> {
        let Some(archive) = &self.archive else { return Ok(()) };
        self.store.secure(partition, mark, Safety::Archived).await?;
        if self.store.standing(partition).seen.archived >= mark.serial {
            return Ok(());
        }
        archive.check_outage()?;
        Err(archive::Error::Failed("it lacks the latest changes, since copying is behind".into()).into())
    }

    /// For an id that is imported. False while the archive has rows of an earlier subscription with that id.
    pub async fn admit_subscription(&self, tenant: &TenantId, id: &str, is_dry_run: bool) -> Result<bool> {
        let Some(archive) = &self.archive else { return Ok(true) };
        self.await_all(self.store.partition_of(tenant)).await?;
        if is_dry_run {
            return Ok(archive.would_admit_subscription(id).await?);
        }
        Ok(archive.admit_subscription(id, tenant.as_str()).await?)
    }

    /// Waits for all that the partition has now.
    pub(crate) async fn await_all(&self, partition: u16) -> Result<()> {
        self.await_copy(partition, self.store.mark(partition).await?).await
    }
}

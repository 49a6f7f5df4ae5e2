//! Erasing payloads and responses. The archive hears of it through the journal alone, and so after every copy of what
//! is erased.

use crate::{History, Result};
use tallyhook_archive as archive;
use tallyhook_core::{TenantId, archived::EventRecord, ids::EventHash, recovery::Mark};
use tallyhook_store::{Listed, Safety, Stored};

impl History {
    /// Erases every event that has had this one's id.
    pub async fn erase_payloads(&self, tenant: &TenantId, latest: &EventRecord) -> Result<Mark> {
        let hash = EventHash::of(tenant.as_str(), &latest.event.id);
        let mut earlier = match self.archive_for(tenant) {
            Some(archive) => archive.namesakes(tenant.as_str(), hash).await?,
            None => Vec::new(),
        };
        earlier.retain(|record| record.key != latest.key);
        let mut mark = Mark::default();
        for record in earlier.iter().chain([latest]) {
            let deliveries = self.listed_by(tenant, record).await?;
            mark = self.store.erase(tenant, Some(record), &deliveries).await?;
        }
        Ok(mark)
    }

    pub async fn erase_responses(&self, of: &Stored, number: u64) -> Result<Mark> {
        let delivery = Listed { of: of.clone(), number, entry: None };
        Ok(self.store.erase(&of.subscription.tenant, None, &[delivery]).await?)
    }

    /// Waits until the archive has an erasure that ended at this mark, and fails if that takes too long.
    pub async fn finish_erasing(&self, tenant: &TenantId, mark: Mark) -> Result<()> {
        let Some(archive) = &self.archive else { return Ok(()) };
        let partition = self.store.partition_of(tenant);
        self.store.secure(partition, mark, Safety::Archived).await?;
        if self.store.standing(partition).seen.archived >= mark.serial {
            return Ok(());
        }
        archive.check_outage()?;
        Err(archive::Error::Failed("it has yet to take an erasure, since copying is behind".into()).into())
    }

    /// For an event that is in neither store, because PostgreSQL refused its row. False if there is none.
    pub async fn erase_refused(&self, tenant: &TenantId, id: &str) -> Result<bool> {
        let Some(archive) = self.archive_for(tenant) else { return Ok(false) };
        Ok(archive.erase_refused(EventHash::of(tenant.as_str(), id)).await?)
    }
}

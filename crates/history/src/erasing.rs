//! Erasing payloads and responses. The archive hears of it through the journal alone, and so after every copy of what
//! is erased.

use crate::{History, Result};
use tallyhook_core::{
    Span, TenantId,
    archived::EventRecord,
    delivery::{Attempt, Numbered},
    ids::EventHash,
    limits,
    recovery::Mark,
};
use tallyhook_store::{Listed, Query, Stored};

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
            // Read again, since an answer may have come in between. Any later one keeps no response.
            let mut mates = Vec::new();
            for delivery in &self.listed_by(tenant, record).await? {
                mates.extend(self.batch_mates(delivery).await?);
            }
            if !mates.is_empty() {
                mark = self.store.erase(tenant, None, &mates).await?;
            }
        }
        Ok(mark)
    }

    /// Keeps an event from ever being sent again. `None` if it has expired meanwhile.
    pub async fn cancel(&self, tenant: &TenantId, event: &Numbered) -> Result<Option<Mark>> {
        let hash = EventHash::of(tenant.as_str(), &event.id);
        let is_the_one = |record: &EventRecord| record.event.accepted_at == event.accepted_at;
        let record = match (self.store.event(tenant, hash).await?.filter(is_the_one), self.archive_for(tenant)) {
            (None, Some(archive)) => archive.namesakes(tenant.as_str(), hash).await?.into_iter().find(is_the_one),
            (found, _) => found,
        };
        let Some(record) = record else { return Ok(None) };
        Ok(Some(self.store.cancel(tenant, &record, &self.listed_by(tenant, &record).await?).await?))
    }

    /// The others that have a response to a request which carried this one.
    async fn batch_mates(&self, Listed { of, number, entry }: &Listed) -> Result<Vec<Listed>> {
        let own = Vec::from_iter(entry.iter().flat_map(|entry| &entry.attempts));
        let settings = &of.subscription;
        // It may have sent batches until just after its last change.
        let may_be_batch =
            |attempt: &&Attempt| settings.spec.batch.is_some() || attempt.at <= settings.updated_at + Span::seconds(5);
        if !own.iter().any(may_be_batch) {
            return Ok(Vec::new());
        }
        let is_shared = |other: &Attempt| {
            other.response.is_some() && own.iter().any(|one| (one.at, one.duration_ms) == (other.at, other.duration_ms))
        };
        let mut mates = Vec::new();
        let reach = limits::BATCH_SPAN - 1;
        let mut query = Query {
            from: number.saturating_sub(reach).max(1),
            to: number + reach,
            limit: limits::PAGE,
            ..Query::default()
        };
        while let Some(page) = self.page(of, &query).await? {
            let shared = page.entries.iter().filter(|entry| entry.attempts.iter().any(is_shared));
            let others = shared.map(|entry| entry.event.increment_id).filter(|other| other != number);
            mates.extend(others.map(|number| Listed { of: of.clone(), number, entry: None }));
            let Some(next) = page.next else { break };
            query.from = next + 1;
        }
        Ok(mates)
    }

    pub async fn erase_responses(&self, of: &Stored, number: u64) -> Result<Mark> {
        let delivery = Listed { of: of.clone(), number, entry: None };
        Ok(self.store.erase(&of.subscription.tenant, None, &[delivery]).await?)
    }

    /// Waits until the archive has an erasure that ended at this mark, and fails if that takes too long.
    pub async fn finish_erasing(&self, tenant: &TenantId, mark: Mark) -> Result<()> {
        self.await_copy(self.store.partition_of(tenant), mark).await
    }

    /// For an event that is in neither store, because PostgreSQL refused its row. False if there is none.
    pub async fn erase_refused(&self, tenant: &TenantId, id: &str) -> Result<bool> {
        let Some(archive) = self.archive_for(tenant) else { return Ok(false) };
        Ok(archive.erase_refused(EventHash::of(tenant.as_str(), id)).await?)
    }
}

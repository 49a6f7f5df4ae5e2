//! The ids of events that are pending in either store: looking them up, and forgetting all others.

use crate::{History, Result};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tallyhook_core::{Event, TenantId, Timestamp, delivery::Status, ids::EventHash, limits};
use tallyhook_store::{Archived, IdTable, Query, Stored, unpack_payload};

/// Intake waits for the answer, so an archive that takes longer counts as away.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// A sweep of one partition's ids, which takes many steps.
pub struct IdSweep {
    partition: u16,
    cutoff: Timestamp,
    /// For each tenant with parked ids, the time before which none of its events is pending.
    settled_before: HashMap<TenantId, Timestamp>,
}

impl IdSweep {
    pub fn new(partition: u16, cutoff: Timestamp) -> Self {
        Self { partition, cutoff, settled_before: HashMap::new() }
    }
}

impl History {
    /// What the archive has pending under each of these events' ids.
    pub async fn look_up_ids(&self, events: &[Arc<Event>]) -> Result<Vec<Archived>> {
        let hashes = Vec::from_iter(events.iter().map(|event| EventHash::of(event.tenant.as_str(), &event.id)));
        let known = tokio::time::timeout(ANSWER_WITHIN, self.needed_archive()?.has_events(&hashes)).await;
        let known = known.map_err(|_| tallyhook_archive::Error::Unavailable("it did not answer in time".into()))??;
        let mut answers = Vec::new();
        for ((event, hash), is_known) in events.iter().zip(hashes).zip(known) {
            answers.push(if is_known { self.compare_with_pending(event, hash).await? } else { Archived::Nothing });
        }
        Ok(answers)
    }

    async fn compare_with_pending(&self, event: &Event, hash: EventHash) -> Result<Archived> {
        let Some(record) = self.event(&event.tenant, hash).await? else { return Ok(Archived::Nothing) };
        let deliveries = self.deliveries_of(&event.tenant, &record).await?;
        if deliveries.iter().all(|(_, entry)| entry.status != Status::Pending) {
            return Ok(Archived::Nothing);
        }
        let has_payload = unpack_payload(&record.payload).is_some_and(|payload| *payload == event.payload);
        Ok(if has_payload && *record.event.kind == event.kind { Archived::Same } else { Archived::Other })
    }

    /// Takes one step. False if there was nothing left to do.
    pub async fn forget_ids(&self, sweep: &mut IdSweep) -> Result<bool> {
        let mut tables = Vec::new();
        for due in self.store.due_ids(sweep.partition, sweep.cutoff).await? {
            let mut cutoff = sweep.cutoff;
            if due.table == IdTable::Parked {
                if !sweep.settled_before.contains_key(&due.tenant) {
                    sweep.settled_before.insert(due.tenant.clone(), self.oldest_pending(&due.tenant).await?);
                }
                cutoff = cutoff.min(Timestamp(sweep.settled_before[&due.tenant].0.saturating_sub(1)));
            }
            tables.push((due, cutoff));
        }
        self.store.forget_ids(&tables, sweep.cutoff).await?;
        Ok(!tables.is_empty())
    }

    /// When the oldest of a tenant's pending deliveries was numbered.
    async fn oldest_pending(&self, tenant: &TenantId) -> Result<Timestamp> {
        let mut oldest = Timestamp(u64::MAX);
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            let (page, next) = self.store.subscriptions(tenant, after, limits::PAGE).await?;
            for stored in page.iter().filter(|stored| stored.state.pending > 0) {
                // An archive that is away must not keep other tenants' ids from going.
                oldest = oldest.min(self.first_pending(stored).await.unwrap_or_default());
            }
            cursor = next;
        }
        Ok(oldest)
    }

    async fn first_pending(&self, of: &Stored) -> Result<Timestamp> {
        let mut query = Query { status: Some(Status::Pending), limit: 1, ..Query::default() };
        while let Some(page) = self.page(of, &query).await? {
            match (page.entries.first(), page.next) {
                (Some(first), _) => return Ok(first.event.accepted_at),
                (None, Some(reached)) => query.from = reached + 1,
                (None, None) => break,
            }
        }
        Ok(Timestamp(u64::MAX))
    }
}

//! The ids of events that are pending in either store: looking them up, bringing them back, and forgetting all
//! others.

use crate::{History, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tallyhook_core::{Event, TenantId, Timestamp, archived::EventRecord, delivery::Status, ids::EventHash, limits};
use tallyhook_store::{Archived, IdTable, Query, Recall, Stored, deliveries_of, unpack_payload};

/// Intake waits for the answer, so an archive that takes longer counts as away.
const ANSWER_WITHIN: Duration = Duration::from_secs(2);
/// After a rebuild, a partition stays closed until all that a producer holds has been compared.
const COMPARED_AT_ONCE: usize = 8;
const RECALLED_AT_ONCE: usize = 400;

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

/// Whether an event is a repeat of one that the archive has.
pub struct IdQuestion {
    pub event: Arc<Event>,
    /// One that was taken in at this time or later counts.
    pub since: Timestamp,
    /// So does an earlier one that is pending.
    pub or_pending: bool,
}

#[derive(Clone, Copy)]
pub struct IdAnswer {
    pub archived: Archived,
    /// The highest sid that numbered the event which the archive has.
    pub last_sid: u32,
}

impl IdAnswer {
    const NOTHING: Self = Self { archived: Archived::Nothing, last_sid: 0 };
    pub const AWAY: Self = Self { archived: Archived::Away, last_sid: 0 };
}

impl History {
    pub async fn look_up_ids(&self, questions: &[IdQuestion]) -> Result<Vec<IdAnswer>> {
        let hashes =
            Vec::from_iter(questions.iter().map(|one| EventHash::of(one.event.tenant.as_str(), &one.event.id)));
        let known = tokio::time::timeout(ANSWER_WITHIN, self.needed_archive()?.last_accepted(&hashes)).await;
        let known = known.map_err(|_| tallyhook_archive::Error::Unavailable("it did not answer in time".into()))??;
        let answer = async |((question, hash), accepted_at): ((&IdQuestion, _), Option<Timestamp>)| {
            let may_count = accepted_at.is_some_and(|at| at >= question.since || question.or_pending);
            if may_count { self.compare(question, hash).await } else { Ok(IdAnswer::NOTHING) }
        };
        let answers = Vec::from_iter(questions.iter().zip(hashes).zip(known).map(answer));
        stream::iter(answers).buffered(COMPARED_AT_ONCE).try_collect().await
    }

    async fn compare(&self, IdQuestion { event, since, .. }: &IdQuestion, hash: EventHash) -> Result<IdAnswer> {
        let Some(record) = self.event(&event.tenant, hash).await? else { return Ok(IdAnswer::NOTHING) };
        if record.event.accepted_at < *since {
            let deliveries = self.deliveries_of(&event.tenant, &record).await?;
            if deliveries.iter().all(|(_, entry)| entry.status != Status::Pending) {
                return Ok(IdAnswer::NOTHING);
            }
        }
        let has_payload =
            record.event.erased || unpack_payload(&record.payload).is_some_and(|payload| *payload == event.payload);
        let archived = if has_payload && *record.event.kind == event.kind { Archived::Same } else { Archived::Other };
        Ok(IdAnswer { archived, last_sid: self.last_sid(&event.tenant, hash, &record).await? })
    }

    async fn last_sid(&self, tenant: &TenantId, hash: EventHash, record: &EventRecord) -> Result<u32> {
        let listed = Vec::from_iter(deliveries_of(record));
        // The first step may have had few takers, so even a short list can run ahead of the rows.
        if listed.len() < 2 || self.store.event(tenant, hash).await?.is_some() {
            return Ok(listed.last().map_or(0, |(sid, _)| *sid));
        }
        Ok(self.needed_archive()?.last_sid(self.store.partition_of(tenant), record.key, &listed).await?)
    }

    /// Takes one step of bringing back the ids of a partition that has been rebuilt. False if it is through.
    pub async fn recall_ids(&self, partition: u16) -> Result<bool> {
        let Some(cursor) = self.store.recall(partition).await? else { return Ok(false) };
        let tenant = match cursor.left {
            Some(_) => Some(cursor.tenant.clone()),
            None => self.store.tenant_after(partition, &cursor.tenant).await?,
        };
        let Some((tenant, archive)) = tenant.zip(self.archive.as_ref()) else {
            self.store.recall_ids(partition, &cursor, None, &[]).await?;
            return Ok(false);
        };
        let positions = cursor.low..=cursor.left.unwrap_or(cursor.high);
        let events = archive.events(&tenant, positions, true, RECALLED_AT_ONCE).await?;
        let left = events.get(RECALLED_AT_ONCE - 1).map(|last| last.position - 1);
        let ids = Vec::from_iter(events.iter().map(|event| &*event.id));
        self.store.recall_ids(partition, &cursor, Some(&Recall { tenant, left, ..cursor }), &ids).await?;
        Ok(true)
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

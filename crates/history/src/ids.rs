//! Forgetting the ids of events that are neither recent nor pending in either store.

use crate::{History, Result};
use std::collections::HashMap;
use tallyhook_core::{TenantId, Timestamp, delivery::Status, limits};
use tallyhook_store::{IdTable, Query, Stored};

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

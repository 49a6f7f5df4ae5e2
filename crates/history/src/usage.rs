//! Tenants' usage, from both stores. Redis has what was counted while there was no archive.

use crate::{History, Result};
use futures_util::future::try_join_all;
use std::{collections::BTreeMap, ops::RangeInclusive};
use tallyhook_core::{TenantId, usage::Usage};

impl History {
    /// Of one tenant, or of all, for each of these days.
    pub async fn usage(&self, tenant: Option<&TenantId>, days: RangeInclusive<u32>) -> Result<BTreeMap<u32, Usage>> {
        let mut found = self.store.usage(tenant, days.clone()).await?;
        if let Some(archive) = tenant.map_or(self.archive.clone(), |tenant| self.archive_for(tenant)) {
            try_join_all(self.store.partitions_of(tenant).map(|partition| self.await_all(partition))).await?;
            found.extend(archive.usage(tenant.map(TenantId::as_str), days.clone()).await?);
        }
        let mut sums = BTreeMap::from_iter(days.map(|day| (day, Usage::default())));
        for (day, usage) in found {
            *sums.entry(day).or_default() += usage;
        }
        Ok(sums)
    }

    /// The tenants with the most events and attempts on one day.
    pub async fn busiest(&self, day: u32, limit: usize) -> Result<Vec<(String, Usage)>> {
        let mut sums = self.store.usage_by_tenant(day).await?;
        if let Some(archive) = &self.archive {
            for (tenant, usage) in archive.busiest(day, limit).await? {
                *sums.entry(tenant).or_default() += usage;
            }
        }
        let mut ranked = Vec::from_iter(sums);
        ranked.sort_by_key(|(_, usage)| std::cmp::Reverse(usage.events + usage.attempts));
        ranked.truncate(limit);
        Ok(ranked)
    }
}

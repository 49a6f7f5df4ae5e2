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
}

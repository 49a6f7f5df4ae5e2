//! Tenants' usage, which Redis keeps while there is no archive.

use crate::{
    Result, Store,
    schema::{
        codec::{Codec, Record},
        layouts::{DayCounts, MeteredHeader},
        scripts,
    },
};
use std::{collections::BTreeMap, ops::RangeInclusive};
use tallyhook_core::{
    TenantId,
    usage::{Metered, Usage},
};

/// A tenant's day takes about 130 bytes, so usage takes no more than a tenth of the memory budget.
const BUDGET_PER_DAY: u64 = 1300;

impl From<DayCounts> for Usage {
    fn from(DayCounts { events, delivered, failed, attempts, bytes, replayed, replay_attempts }: DayCounts) -> Self {
        Self { events, delivered, failed, attempts, bytes, replayed, replay_attempts }
    }
}

pub(crate) fn read_metered(mut rest: &[u8]) -> impl Iterator<Item = Metered> {
    std::iter::from_fn(move || {
        let MeteredHeader { day, tenant } = MeteredHeader::read(&mut rest)?;
        Some(Metered { tenant, day, usage: DayCounts::read(&mut rest)?.into() })
    })
}

impl Store {
    /// Those that hold a tenant, or all.
    pub fn partitions_of(&self, tenant: Option<&TenantId>) -> RangeInclusive<u16> {
        tenant.map_or(0..=self.partitions() - 1, |tenant| self.partition_of(tenant)..=self.partition_of(tenant))
    }

    /// Of one tenant, or of all. A day may come several times.
    pub async fn usage(&self, tenant: Option<&TenantId>, days: RangeInclusive<u32>) -> Result<Vec<(u32, Usage)>> {
        let script = || scripts::ReadDays {
            tenant: tenant.map(TenantId::to_string).unwrap_or_default(),
            first: *days.start(),
            last: *days.end(),
        };
        let replies = self.run_on(self.partitions_of(tenant), |partition| self.call(partition, script())).await?;
        let each = replies.into_iter().flat_map(|counts| days.clone().zip(counts));
        Ok(each.filter_map(|(day, raw)| Some((day, DayCounts::from_bytes(&raw?)?.into()))).collect())
    }

    /// Each tenant's usage on one day.
    pub async fn usage_by_tenant(&self, day: u32) -> Result<BTreeMap<String, Usage>> {
        let mut all = BTreeMap::new();
        for partition in 0..self.partitions() {
            self.scan(partition, &format!("day:{day}"), |tenant, raw| {
                // The field with no name is the sum.
                all.extend(DayCounts::from_bytes(raw).filter(|_| !tenant.is_empty()).map(|used| (tenant, used.into())));
            })
            .await?;
        }
        Ok(all)
    }

    /// Drops the oldest days, if usage takes too much memory. Returns whether it did.
    pub async fn trim_usage(&self) -> Result<bool> {
        let most = self.memory().await?.budget / BUDGET_PER_DAY / u64::from(self.partitions());
        let replies = self.run_everywhere(|partition| self.call(partition, scripts::TrimDays { most })).await?;
        Ok(replies.iter().any(|dropped| *dropped > 0))
    }
}

//! Brings what an earlier version stored up to this one's format. `lua/scripts/migrate.lua` does the work.

use crate::{
    Call, Config, Error, Result, Store,
    link::Link,
    parse,
    schema::scripts::{Migrate, NoteDeclared},
};
use redis::Value;
use std::time::{Duration, Instant};
use tallyhook_core::{TenantId, tenant::Tenant};

const REPORT_EVERY: Duration = Duration::from_secs(5);
const RECORDS_AT_ONCE: usize = 200;

pub(crate) async fn run(link: &Link, config: &Config, epoch: &str) -> Result<()> {
    let step = |partition: &u16| {
        Call::<bool>::unmarked(&Migrate { epoch: epoch.into() }, &config.namespace, *partition).command
    };
    let mut left = Vec::from_iter(0..config.partitions);
    let mut reported = None;
    while !left.is_empty() {
        let mut unfinished = Vec::new();
        for (partition, reply) in left.iter().zip(link.run(left.iter().map(step).collect(), 0).await) {
            // It is to be rebuilt, or the start would have failed already.
            if reply == Err(Error::Lost) {
                continue;
            }
            let (_, _, done, _): (Value, Value, bool, Value) = parse(reply?)?;
            unfinished.extend((!done).then_some(*partition));
        }
        left = unfinished;
        if !left.is_empty() && reported.is_none_or(|at: Instant| at.elapsed() > REPORT_EVERY) {
            tracing::info!(partitions_left = left.len(), "migrating the data in Redis to this version's format");
            reported = Some(Instant::now());
        }
    }
    if reported.is_some() {
        tracing::info!("the migration is done");
    }
    Ok(())
}

impl Store {
    /// The last part of the migration to format 3: each tenant's partition learns its record's size and other names.
    pub(crate) async fn declare_tenants_again(&self) -> Result<()> {
        let cursor = || self.read::<Option<String>>(0, "HGET", "meta").arg("declared_through");
        while let Some(through) = self.run(cursor()).await?.value {
            let handles = self.handles::<Tenant>(Some(&through), false, RECORDS_AT_ONCE).await?;
            let records = self.records::<Tenant>(&handles).await?;
            if records.iter().any(|found| found.record.id == TenantId::default() && found.record.uid.is_some()) {
                tracing::warn!(
                    "an application is the tenant `default`, and so gets the events that name no tenant. If it is a \
                     customer's, delete it and create it again"
                );
            }
            let calls = records.iter().map(|found| self.declaration(&found.record, true)).collect();
            self.run_all(calls, 0).await.into_iter().try_for_each(|reply| reply.map(drop))?;
            self.run(self.call(0, NoteDeclared { through: handles.last().cloned().unwrap_or_default() })).await?;
        }
        Ok(())
    }
}

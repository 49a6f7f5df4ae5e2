//! Brings what an earlier version stored up to this one's format. `lua/scripts/migrate.lua` does the work.

use crate::{
    Call, Config, Result,
    link::Link,
    parse,
    schema::scripts::{Migrate, Migrated},
};
use redis::Value;
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_secs(5);

pub(crate) async fn run(link: &Link, config: &Config, epoch: &str) -> Result<()> {
    let step = |partition: &u16| {
        Call::<Migrated>::new(&Migrate { epoch: epoch.into() }, &config.namespace, *partition, "").command
    };
    let (mut left, mut reported) = (Vec::from_iter(0..config.partitions), None);
    while !left.is_empty() {
        let mut unfinished = Vec::new();
        for (partition, reply) in left.iter().zip(link.run(left.iter().map(step).collect(), 0).await) {
            let (_, _, Migrated { done }): (Value, Value, _) = parse(reply?)?;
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

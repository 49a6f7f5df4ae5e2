//! Tenants' usage, day by day.

use crate::{Archive, Result, journals::Timed, pool::Work, rows::columns};
use std::{collections::BTreeMap, ops::RangeInclusive};
use tallyhook_core::{
    Timestamp,
    archived::Change,
    ids,
    usage::{DAYS_KEPT, Metered, Usage, day_of},
};
use tokio_postgres::{Client, Row, types::Type};

const COUNTS: [&str; 7] = ["events", "delivered", "failed", "attempts", "bytes", "replayed", "replay_attempts"];
const EXPIRED_AT_ONCE: usize = 5000;

pub(crate) async fn add(client: &Client, all: &[&Metered]) -> Result<()> {
    let mut sums = BTreeMap::<_, Usage>::new();
    for Metered { tenant, day, usage } in all {
        *sums.entry((tenant, day)).or_default() += *usage;
    }
    if sums.is_empty() {
        return Ok(());
    }
    let add = format!(
        "INSERT INTO usage SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (tenant, day) DO UPDATE SET {}",
        COUNTS.map(|name| format!("{name} = usage.{name} + excluded.{name}")).join(", ")
    );
    let rows = Vec::from_iter(sums.into_iter().map(|((tenant, day), usage)| (tenant, day, usage)));
    let columns = columns!(rows, |row|
        TEXT_ARRAY: row.0,
        INT4_ARRAY: *row.1 as i32,
        INT8_ARRAY: row.2.events as i64,
        INT8_ARRAY: row.2.delivered as i64,
        INT8_ARRAY: row.2.failed as i64,
        INT8_ARRAY: row.2.attempts as i64,
        INT8_ARRAY: row.2.bytes as i64,
        INT8_ARRAY: row.2.replayed as i64,
        INT8_ARRAY: row.2.replay_attempts as i64,
    );
    client.execute_typed(&add, &columns).await?;
    Ok(())
}

pub(crate) async fn write(client: &Client, changes: &[Timed<'_>]) -> Result<()> {
    let mut metered = Vec::new();
    for Timed { change, .. } in changes {
        match change {
            Change::Metered(one) => metered.push(one),
            Change::TenantDeleted(tenant) => {
                add(client, &std::mem::take(&mut metered)).await?;
                disown(client, tenant).await?;
            }
            _ => {}
        }
    }
    add(client, &metered).await
}

/// What a deleted tenant used stays in the sum, and is nothing to the next of its name.
pub(crate) async fn disown(client: &Client, tenant: &str) -> Result<()> {
    let rename = format!("UPDATE usage SET tenant = '/{}' WHERE tenant = $1", ids::random_text(16));
    Ok(client.execute_typed(&rename, &[(&tenant, Type::TEXT)]).await.map(drop)?)
}

fn sums() -> String {
    COUNTS.map(|name| format!("sum({name})::int8 AS {name}")).join(", ")
}

fn read_usage(row: &Row) -> Usage {
    let [events, delivered, failed, attempts, bytes, replayed, replay_attempts] =
        COUNTS.map(|name| row.get::<_, i64>(name) as u64);
    Usage { events, delivered, failed, attempts, bytes, replayed, replay_attempts }
}

impl Archive {
    /// Of one tenant, or of all.
    pub async fn usage(&self, tenant: Option<&str>, days: RangeInclusive<u32>) -> Result<Vec<(u32, Usage)>> {
        let (first, last) = days.into_inner();
        let select = format!(
            "SELECT day, {} FROM usage WHERE day BETWEEN {first} AND {last} AND ($1 IS NULL OR tenant = $1) GROUP BY day",
            sums()
        );
        let work = async |client: &Client| Ok(client.query_typed(&select, &[(&tenant, Type::TEXT)]).await?);
        let rows = self.pool.transaction(Work::Count, work).await?;
        Ok(rows.iter().map(|row| (row.get::<_, i32>("day") as u32, read_usage(row))).collect())
    }

    /// The tenants with the most events and attempts on one day, but for deleted ones.
    pub async fn busiest(&self, day: u32, limit: usize) -> Result<Vec<(String, Usage)>> {
        let select = format!(
            "SELECT * FROM usage WHERE day = {day} AND tenant NOT LIKE '/%' ORDER BY events + attempts DESC LIMIT {limit}"
        );
        let work = async |client: &Client| Ok(client.query_typed(&select, &[]).await?);
        let rows = self.pool.transaction(Work::Count, work).await?;
        Ok(rows.iter().map(|row| (row.get("tenant"), read_usage(row))).collect())
    }

    /// Takes one step of removing the days that are no longer kept.
    pub async fn expire_usage(&self, now: Timestamp) -> Result<()> {
        let oldest = day_of(now).saturating_sub(DAYS_KEPT);
        let remove = format!(
            "DELETE FROM usage WHERE ctid = ANY (ARRAY ( \
                SELECT ctid FROM usage WHERE day < {oldest} LIMIT {EXPIRED_AT_ONCE} FOR UPDATE SKIP LOCKED))"
        );
        self.pool.transaction(Work::Write, async |client: &Client| Ok(client.batch_execute(&remove).await?)).await
    }
}

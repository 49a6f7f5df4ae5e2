//! The copy of Redis's facts: writing it, and reading it back for a rebuild.

use crate::{
    Archive, Result,
    pool::Work,
    rows::{columns, sql_time},
};
use std::collections::BTreeMap;
use tallyhook_core::{
    Timestamp,
    archived::{Counts, Fact, Progress},
};
use tokio_postgres::{Client, Row, types::Type};

const PAGE: usize = 250;
const PAGE_BYTES: usize = 2 << 20;
const EXPIRED_AT_ONCE: usize = 5000;

pub struct FactPage {
    /// Each packed, and with its subscription's progress if it is the state of one.
    pub facts: Vec<(Vec<u8>, Progress)>,
    /// The key and the field that the next page starts after. `None` for a page that is empty.
    pub reached: Option<(String, String)>,
}

/// Applies one partition's facts, which are in their order.
pub(crate) async fn write(client: &Client, partition: u16, facts: &[&Fact]) -> Result<()> {
    let mut latest = BTreeMap::new();
    let mut whole_keys = Vec::new();
    for fact in facts {
        if fact.packed.is_none() && fact.field.is_empty() {
            let fields = latest.range((fact.key.as_str(), "")..).take_while(|((key, _), _)| *key == fact.key);
            for name in Vec::from_iter(fields.map(|(name, _)| *name)) {
                latest.remove(&name);
            }
            whole_keys.push(fact.key.as_str());
        } else {
            latest.insert((fact.key.as_str(), fact.field.as_str()), *fact);
        }
    }
    let (present, removed): (Vec<&Fact>, Vec<_>) = latest.into_values().partition(|fact| fact.packed.is_some());
    if !whole_keys.is_empty() {
        let remove = format!("DELETE FROM facts WHERE partition = {partition} AND key = ANY ($1)");
        client.execute_typed(&remove, &[(&whole_keys, Type::TEXT_ARRAY)]).await?;
    }
    if !removed.is_empty() {
        let remove = format!(
            "WITH gone AS (DELETE FROM progress WHERE partition = {partition} AND sid = ANY ($3)) \
             DELETE FROM facts USING unnest($1, $2) AS old (k, f) WHERE partition = {partition} AND key = k AND field = f"
        );
        let columns = columns!(removed, |fact|
            TEXT_ARRAY: &fact.key,
            TEXT_ARRAY: &fact.field,
            INT8_ARRAY: fact.sid.map(i64::from),
        );
        client.execute_typed(&remove, &columns).await?;
    }
    if !present.is_empty() {
        let put = format!(
            "INSERT INTO facts SELECT {partition}, * FROM unnest($1, $2, $3, $4, $5) ON CONFLICT (partition, key, field) \
             DO UPDATE SET expires_at = excluded.expires_at, packed = excluded.packed"
        );
        let columns = columns!(present, |fact|
            TEXT_ARRAY: &fact.key,
            TEXT_ARRAY: &fact.field,
            INT8_ARRAY: fact.sid.map(i64::from),
            TIMESTAMPTZ_ARRAY: fact.expires_at.map(sql_time),
            BYTEA_ARRAY: &fact.packed,
        );
        client.execute_typed(&put, &columns).await?;
    }
    Ok(())
}

fn read_progress(row: &Row) -> Progress {
    let number = |name: &str| row.get::<_, Option<i64>>(name).unwrap_or_default() as u64;
    let counts = Counts { sent: number("sent"), failed: number("failed"), last_sent: number("last_sent") };
    Progress {
        last: number("last"),
        expired: number("expired"),
        pending: number("pending"),
        first_pending: number("first_pending"),
        counts: row.get::<_, Option<i64>>("sent").map(|_| counts),
    }
}

impl Archive {
    pub async fn facts(&self, partition: u16, (key, field): &(String, String)) -> Result<FactPage> {
        let select = format!(
            "SELECT key, field, packed, last, expired, sent, failed, last_sent, lower(pending) AS first_pending, \
                (SELECT sum(upper(run) - lower(run)) FROM unnest(pending) run)::int8 AS pending \
             FROM (SELECT *, sum(length(packed)) OVER (ORDER BY key, field) - length(packed) AS before FROM ( \
                SELECT * FROM facts WHERE partition = {partition} AND (key, field) > ($1, $2) \
                ORDER BY key, field LIMIT {PAGE}) first) page \
             LEFT JOIN progress USING (partition, sid) WHERE before < {PAGE_BYTES} ORDER BY key, field"
        );
        let work =
            async |client: &Client| Ok(client.query_typed(&select, &[(key, Type::TEXT), (field, Type::TEXT)]).await?);
        // As a write, since it must neither wait behind readers nor run on a server that is behind.
        let rows = self.pool.transaction(Work::Write, work).await?;
        Ok(FactPage {
            facts: rows.iter().map(|row| (row.get("packed"), read_progress(row))).collect(),
            reached: rows.last().map(|row| (row.get("key"), row.get("field"))),
        })
    }

    /// Takes one step of removing the facts that Redis has let expire.
    pub async fn expire_facts(&self, now: Timestamp) -> Result<()> {
        let remove = format!(
            "DELETE FROM facts WHERE ctid = ANY (ARRAY ( \
                SELECT ctid FROM facts WHERE expires_at < $1 LIMIT {EXPIRED_AT_ONCE} FOR UPDATE SKIP LOCKED))"
        );
        let work =
            async |client: &Client| Ok(client.execute_typed(&remove, &[(&sql_time(now), Type::TIMESTAMPTZ)]).await?);
        self.pool.transaction(Work::Write, work).await.map(drop)
    }
}

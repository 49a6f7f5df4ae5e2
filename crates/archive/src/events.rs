//! Finding a tenant's events.

use crate::{
    Archive, Result,
    pool::Work,
    rows::{event_columns, from_micros, read_event, timestamp},
};
use std::{collections::HashSet, ops::RangeInclusive};
use tallyhook_core::{
    Timestamp,
    archived::{EventKey, EventRecord},
    delivery::Numbered,
    ids::EventHash,
};
use tokio_postgres::{Client, types::Type};

/// Holds for a row of `events` of the tenant `$1`, unless it is left from a deleted one of that name.
const IS_ITS_OWN: &str =
    "tenant = $1 AND created_at >= coalesce((SELECT at FROM deleted_tenants WHERE tenant = $1), 'epoch')";

impl Archive {
    /// A tenant's events with these positions, without their payloads.
    pub async fn events(
        &self,
        tenant: &str,
        mut positions: RangeInclusive<u64>,
        descending: bool,
        limit: usize,
    ) -> Result<Vec<Numbered>> {
        let columns = event_columns(false, false);
        let order = if descending { "DESC" } else { "" };
        // An event may have a row on several days. Leaving those out here would take a sort, which the index cannot do.
        let select = format!(
            "SELECT {columns} FROM events WHERE {IS_ITS_OWN} AND created_at BETWEEN $2 AND $3 \
             ORDER BY created_at {order} FETCH FIRST {limit} ROWS WITH TIES"
        );
        let work = async |client: &Client| {
            let mut keys = HashSet::new();
            let mut events = Vec::new();
            loop {
                let [low, high] = [*positions.start(), *positions.end()].map(from_micros);
                let rows = client
                    .query_typed(
                        &select,
                        &[(&tenant, Type::TEXT), (&low, Type::TIMESTAMPTZ), (&high, Type::TIMESTAMPTZ)],
                    )
                    .await?;
                events.extend(rows.iter().map(read_event).filter(|one| keys.insert(one.key)).map(|one| one.event));
                let Some(last) = events.last().filter(|_| rows.len() >= limit && events.len() < limit) else {
                    return Ok(events);
                };
                positions = match descending {
                    true => *positions.start()..=last.position - 1,
                    false => last.position + 1..=*positions.end(),
                };
            }
        };
        self.pool.transaction(Work::Read, work).await
    }

    /// The latest of a tenant's events that has had this hash.
    pub async fn event(&self, tenant: &str, hash: EventHash) -> Result<Option<EventRecord>> {
        Ok(self.with_hash(tenant, hash, true, "1").await?.pop())
    }

    /// All that have had it, without their payloads.
    pub async fn namesakes(&self, tenant: &str, hash: EventHash) -> Result<Vec<EventRecord>> {
        self.with_hash(tenant, hash, false, "ALL").await
    }

    async fn with_hash(&self, tenant: &str, hash: EventHash, payloads: bool, limit: &str) -> Result<Vec<EventRecord>> {
        let (first, last) = EventKey::all_of(hash).into_inner();
        // `OFFSET 0` keeps the planner from the tenant's index, which holds all its events.
        let select = format!(
            "SELECT DISTINCT ON (key) {} FROM (SELECT * FROM events WHERE key BETWEEN $2 AND $3 OFFSET 0) named \
             WHERE {IS_ITS_OWN} ORDER BY key DESC, day DESC LIMIT {limit}",
            event_columns(payloads, true)
        );
        let work = async |client: &Client| {
            let first = &first.0[..];
            let last = &last.0[..];
            Ok(client
                .query_typed(&select, &[(&tenant, Type::TEXT), (&first, Type::BYTEA), (&last, Type::BYTEA)])
                .await?)
        };
        Ok(self.pool.transaction(Work::Read, work).await?.iter().map(read_event).collect())
    }

    /// For each of these ids, when the latest event that had it was taken in.
    pub async fn last_accepted(&self, hashes: &[EventHash]) -> Result<Vec<Option<Timestamp>>> {
        let select = "SELECT (SELECT max(created_at - micros * interval '1 microsecond') FROM ( \
                SELECT created_at, micros FROM events WHERE key BETWEEN ids.first AND ids.last OFFSET 0) own) \
            FROM unnest($1, $2) WITH ORDINALITY AS ids (first, last, place) ORDER BY place";
        let bounds = hashes.iter().map(|hash| EventKey::all_of(*hash).into_inner());
        let (firsts, lasts): (Vec<_>, Vec<_>) = bounds.map(|(first, last)| (first.0.to_vec(), last.0.to_vec())).unzip();
        let work = async |client: &Client| {
            Ok(client.query_typed(select, &[(&firsts, Type::BYTEA_ARRAY), (&lasts, Type::BYTEA_ARRAY)]).await?)
        };
        let rows = self.pool.transaction(Work::Read, work).await?;
        Ok(rows.iter().map(|row| row.get::<_, Option<_>>(0).map(timestamp)).collect())
    }
}

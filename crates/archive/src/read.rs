//! Finding a subscription's deliveries, and a tenant's events.

use crate::{
    Archive, Day, Result,
    pool::Work,
    rows::{event_columns, event_key, from_micros, multirange, read_attempts, read_event, subscription_key, timestamp},
};
use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};
use tallyhook_core::{
    Timestamp,
    archived::{DeliveryRecord, EventKey, EventRecord},
    delivery::{Numbered, Status},
    ids::EventHash,
};
use tokio_postgres::{Client, Row, types::Type};

/// Holds for the row `d` if it is its delivery's latest.
pub(crate) const IS_LATEST: &str = "NOT EXISTS (SELECT FROM deliveries later WHERE later.subscription = d.subscription \
    AND later.number = d.number AND later.day >= d.day AND (later.at, later.day) > (d.at, d.day))";
/// Holds for a row of `events` of the tenant `$1`, unless it is left from a deleted one of that name.
const IS_ITS_OWN: &str =
    "tenant = $1 AND created_at >= coalesce((SELECT at FROM deleted_tenants WHERE tenant = $1), 'epoch')";
/// How many numbers one count goes through.
const COUNTED_AT_ONCE: u64 = 100_000;

pub struct Search<'a> {
    pub subscription: &'a str,
    /// In any order, and not empty.
    pub numbers: &'a [RangeInclusive<u64>],
    pub status: Option<Status>,
    pub newest_first: bool,
    pub limit: usize,
    /// Read payloads, and stop once they come to this many bytes.
    pub payload_bytes: Option<usize>,
}

pub struct Found {
    pub records: Vec<DeliveryRecord>,
    /// The last number that was looked at, if there may be more.
    pub next: Option<u64>,
}

/// The condition for a subscription's rows with these numbers.
fn among(subscription: &str, numbers: &[RangeInclusive<u64>]) -> String {
    let low = numbers.iter().map(RangeInclusive::start).min().unwrap_or(&1);
    let high = numbers.iter().map(RangeInclusive::end).max().unwrap_or(&0);
    let bounds = format!("subscription = {} AND number BETWEEN {low} AND {high}", subscription_key(subscription));
    if numbers.len() < 2 { bounds } else { format!("{bounds} AND number <@ '{}'::int8multirange", multirange(numbers)) }
}

fn number_of(row: &Row) -> u64 {
    row.get::<_, i64>("number") as u64
}

/// The latest row of each delivery that may match, up to the limit. Only failed and skipped ones have an index.
async fn latest_rows(client: &Client, search: &Search<'_>) -> Result<Vec<Row>> {
    let mut wanted = among(search.subscription, search.numbers);
    let limit = search.limit;
    let order = if search.newest_first { "number DESC" } else { "number" };
    if let Some(status) = search.status.filter(|status| matches!(status, Status::Failed | Status::Skipped)) {
        let status = status.name();
        wanted = format!(
            "subscription = {} AND number = ANY (ARRAY (SELECT DISTINCT number FROM deliveries \
             WHERE {wanted} AND status = '{status}' ORDER BY {order} LIMIT {limit}))",
            subscription_key(search.subscription)
        );
    }
    let select = format!(
        "SELECT DISTINCT ON (number) number, status::text, created_at, size, event, day - DATE 'epoch' AS day, \
         attempts::text, responses::text FROM deliveries WHERE {wanted} ORDER BY {order}, at DESC LIMIT {limit}"
    );
    Ok(client.query_typed(&select, &[]).await?)
}

async fn events_of(client: &Client, rows: &[Row], payloads: bool) -> Result<HashMap<EventKey, Arc<EventRecord>>> {
    let mut keys_by_day = HashMap::<i32, Vec<&[u8]>>::new();
    for row in rows {
        keys_by_day.entry(row.get("day")).or_default().extend(row.get::<_, Option<&[u8]>>("event"));
    }
    let mut events = HashMap::new();
    for (day, keys) in keys_by_day {
        let select =
            format!("SELECT {} FROM events WHERE day = {} AND key = ANY ($1)", event_columns(payloads), Day(day));
        let found = client.query_typed(&select, &[(&keys, Type::BYTEA_ARRAY)]).await?;
        events.extend(found.iter().map(read_event).map(|record| (record.key, Arc::new(record))));
    }
    Ok(events)
}

fn status_of(row: &Row) -> Status {
    row.get::<_, &str>("status").parse().unwrap_or(Status::Pending)
}

impl Archive {
    pub async fn deliveries(&self, search: &Search<'_>) -> Result<Found> {
        let work = async |client: &Client| {
            let mut rows = latest_rows(client, search).await?;
            let mut next = rows.last().filter(|_| rows.len() == search.limit).map(number_of);
            rows.retain(|row| search.status.is_none_or(|status| status == status_of(row)));
            let mut bytes = 0;
            let fills = |row: &Row| {
                bytes += row.get::<_, i32>("size") as usize;
                search.payload_bytes.is_some_and(|most| bytes >= most)
            };
            if let Some(last) = rows.iter().position(fills).filter(|last| last + 1 < rows.len()) {
                rows.truncate(last + 1);
                next = Some(number_of(&rows[last]));
            }
            let events = events_of(client, &rows, search.payload_bytes.is_some()).await?;
            let record = |row: &Row| DeliveryRecord {
                number: number_of(row),
                status: status_of(row),
                accepted_at: timestamp(row.get("created_at")),
                size: row.get::<_, i32>("size") as u32,
                attempts: read_attempts(row.get("attempts"), row.get("responses")),
                event: row.get::<_, Option<&[u8]>>("event").and_then(|key| events.get(&event_key(key)).cloned()),
            };
            Ok(Found { records: rows.iter().map(record).collect(), next })
        };
        self.pool.transaction(Work::Read, work).await
    }

    /// How many of a subscription's deliveries with these numbers it has, of one status or of any.
    pub async fn count(
        &self,
        subscription: &str,
        numbers: &[RangeInclusive<u64>],
        status: Option<Status>,
    ) -> Result<u64> {
        let mut count = 0;
        let mut from = numbers.iter().map(|run| *run.start()).min().unwrap_or(1);
        while numbers.iter().any(|run| *run.end() >= from) {
            let wanted = among(subscription, numbers);
            let to = from + COUNTED_AT_ONCE - 1;
            let wanted = format!("{wanted} AND number BETWEEN {from} AND {to}");
            let select = match status.map(Status::name) {
                None => format!("SELECT count(DISTINCT number) FROM deliveries WHERE {wanted}"),
                Some(status) => format!(
                    "SELECT count(*) FROM (SELECT DISTINCT ON (number) status FROM deliveries WHERE {wanted} \
                     ORDER BY number, at DESC) latest WHERE status = '{status}'"
                ),
            };
            let work = async |client: &Client| Ok(client.query_typed_one(&select, &[]).await?.get::<_, i64>(0));
            (count, from) = (count + self.pool.transaction(Work::Read, work).await? as u64, to + 1);
        }
        Ok(count)
    }

    /// A tenant's events with these positions, without their payloads.
    pub async fn events(
        &self,
        tenant: &str,
        positions: RangeInclusive<u64>,
        descending: bool,
        limit: usize,
    ) -> Result<Vec<Numbered>> {
        let columns = event_columns(false);
        let order = if descending { "DESC" } else { "" };
        let select = format!(
            "SELECT DISTINCT ON (created_at, key) {columns} FROM events WHERE {IS_ITS_OWN} AND created_at BETWEEN $2 AND $3 \
             ORDER BY created_at {order}, key LIMIT {limit}"
        );
        let [low, high] = [*positions.start(), *positions.end()].map(from_micros);
        let work = async |client: &Client| {
            Ok(client
                .query_typed(&select, &[(&tenant, Type::TEXT), (&low, Type::TIMESTAMPTZ), (&high, Type::TIMESTAMPTZ)])
                .await?)
        };
        Ok(self.pool.transaction(Work::Read, work).await?.iter().map(|row| read_event(row).event).collect())
    }

    /// The latest of a tenant's events that has had this hash.
    pub async fn event(&self, tenant: &str, hash: EventHash) -> Result<Option<EventRecord>> {
        let (first, last) = EventKey::all_of(hash).into_inner();
        let select = format!(
            "SELECT {} FROM events WHERE key BETWEEN $2 AND $3 AND {IS_ITS_OWN} ORDER BY key DESC, day DESC LIMIT 1",
            event_columns(true)
        );
        let work = async |client: &Client| {
            let first = &first.0[..];
            let last = &last.0[..];
            Ok(client
                .query_typed_opt(&select, &[(&tenant, Type::TEXT), (&first, Type::BYTEA), (&last, Type::BYTEA)])
                .await?)
        };
        Ok(self.pool.transaction(Work::Read, work).await?.as_ref().map(read_event))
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

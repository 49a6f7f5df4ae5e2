//! Finding deliveries.

use crate::{
    Archive, Day, Result,
    pool::Work,
    rows::{columns, event_columns, event_key, multirange, read_attempts, read_event, subscription_key, timestamp},
};
use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};
use tallyhook_core::{
    archived::{DeliveryRecord, EventKey, EventRecord},
    delivery::{Status, Statuses},
};
use tokio_postgres::{Client, Row, types::Type};

/// Holds for the row `d` if it is its delivery's latest.
pub(crate) const IS_LATEST: &str = "NOT EXISTS (SELECT FROM deliveries later WHERE later.subscription = d.subscription \
    AND later.number = d.number AND later.day >= d.day AND (later.at, later.day) > (d.at, d.day))";
const COLUMNS: &str = "number, status::text, is_replay, created_at, size, event, day - DATE 'epoch' AS day, \
    attempts::text, responses::text";

pub struct Search<'a> {
    pub subscription: &'a str,
    /// In any order, and not empty.
    pub numbers: &'a [RangeInclusive<u64>],
    pub statuses: Statuses,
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
pub(crate) fn among(subscription: &str, numbers: &[RangeInclusive<u64>]) -> String {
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
    let wanted = among(search.subscription, search.numbers);
    let limit = search.limit;
    let order = if search.newest_first { "number DESC" } else { "number" };
    // The numbers are found first, by the index alone. Asked for the rows at once, PostgreSQL sorts all that there are.
    let first = |table: &str, condition: &str| {
        format!("(SELECT DISTINCT number FROM {table} WHERE {wanted} AND {condition} ORDER BY {order} LIMIT {limit})")
    };
    let mut lists = Vec::new();
    if search.statuses.admits(Status::Delivered) || search.statuses == Statuses::One(Status::Pending) {
        lists.push(first("deliveries", "true"));
    } else {
        let indexed = [Status::Failed, Status::Skipped].into_iter().filter(|status| search.statuses.admits(*status));
        lists.extend(indexed.map(|status| first("deliveries", &format!("status = '{}'", status.name()))));
    }
    if search.statuses == Statuses::One(Status::Skipped) {
        // One that is parked stays pending here until its turn comes.
        let is_parked = "number <@ (SELECT pending FROM progress p WHERE p.subscription = erased.subscription)";
        lists.push(first("erased", is_parked));
    }
    let select = format!(
        "SELECT DISTINCT ON (number) {COLUMNS} FROM deliveries WHERE subscription = {} AND number = ANY (ARRAY ({})) \
         ORDER BY {order}, at DESC LIMIT {limit}",
        subscription_key(search.subscription),
        lists.join(" UNION ALL ")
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
        let select = format!(
            "SELECT {} FROM events WHERE day = {} AND key = ANY ($1)",
            event_columns(payloads, payloads),
            Day(day)
        );
        let found = client.query_typed(&select, &[(&keys, Type::BYTEA_ARRAY)]).await?;
        events.extend(found.iter().map(read_event).map(|record| (record.key, Arc::new(record))));
    }
    Ok(events)
}

pub(crate) fn status_of(row: &Row) -> Status {
    row.get::<_, &str>("status").parse().unwrap_or(Status::Pending)
}

fn event_of(row: &Row) -> Option<EventKey> {
    row.get::<_, Option<&[u8]>>("event").map(event_key)
}

/// Without its event.
fn read_delivery(row: &Row) -> DeliveryRecord {
    DeliveryRecord {
        number: number_of(row),
        status: status_of(row),
        is_replay: row.get("is_replay"),
        accepted_at: timestamp(row.get("created_at")),
        size: row.get::<_, i32>("size") as u32,
        attempts: read_attempts(row.get("attempts"), row.get("responses")),
        event: None,
    }
}

impl Archive {
    pub async fn deliveries(&self, search: &Search<'_>) -> Result<Found> {
        let work = async |client: &Client| {
            let mut rows = latest_rows(client, search).await?;
            let mut next = rows.last().filter(|_| rows.len() == search.limit).map(number_of);
            let may_be_erased = |status| status == Status::Pending && search.statuses == Statuses::One(Status::Skipped);
            rows.retain(|row| search.statuses.admits(status_of(row)) || may_be_erased(status_of(row)));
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
                event: event_of(row).and_then(|key| events.get(&key).cloned()),
                ..read_delivery(row)
            };
            Ok(Found { records: rows.iter().map(record).collect(), next })
        };
        self.pool.transaction(Work::Read, work).await
    }

    /// Each of these deliveries that it has, named by a subscription and a number: its place in the list, its record
    /// without its event, and the key of that.
    pub async fn find_deliveries(
        &self,
        wanted: &[(&str, u64)],
    ) -> Result<Vec<(usize, DeliveryRecord, Option<EventKey>)>> {
        let select = format!(
            "SELECT place, latest.* FROM unnest($1, $2) WITH ORDINALITY AS wanted (s, n, place), LATERAL ( \
                SELECT {COLUMNS} FROM deliveries WHERE subscription = s AND number = n ORDER BY at DESC LIMIT 1) latest"
        );
        let work = async |client: &Client| {
            let columns = columns!(wanted, |one| INT8_ARRAY: subscription_key(one.0), INT8_ARRAY: one.1 as i64,);
            Ok(client.query_typed(&select, &columns).await?)
        };
        let rows = self.pool.transaction(Work::Read, work).await?;
        Ok(rows
            .iter()
            .map(|row| (row.get::<_, i64>("place") as usize - 1, read_delivery(row), event_of(row)))
            .collect())
    }
}

//! Records as rows, and back.

use serde::{Deserialize, Serialize};
use serde_json::json;
use std::{
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tallyhook_core::{
    Timestamp,
    archived::{EventKey, EventRecord, Gaps},
    delivery::{Attempt, Numbered},
    ids,
};
use tokio_postgres::Row;

pub(crate) fn subscription_key(id: &str) -> i64 {
    let hash = ids::digest(&[id.as_bytes()]);
    i64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}

pub(crate) fn from_micros(micros: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(micros)
}

pub(crate) fn to_micros(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

pub(crate) fn sql_time(time: Timestamp) -> SystemTime {
    from_micros(time.0 * 1000)
}

pub(crate) fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp(to_micros(time) / 1000)
}

/// An attempt in the column `attempts`. The last element is there only if it was asked for by a replay.
#[derive(Serialize, Deserialize)]
struct Brief(u64, Option<u16>, u32, Option<String>, #[serde(default, skip_serializing_if = "std::ops::Not::not")] bool);

pub(crate) fn attempts_json(attempts: &[Attempt]) -> Option<String> {
    let brief =
        attempts.iter().map(|one| Brief(one.at.0, one.status_code, one.duration_ms, one.error.clone(), one.is_manual));
    (!attempts.is_empty()).then(|| serde_json::to_string(&brief.collect::<Vec<_>>()).unwrap_or_default())
}

/// Apart from the attempts, so that they can be erased alone.
pub(crate) fn responses_json(attempts: &[Attempt]) -> Option<String> {
    let responses = || attempts.iter().map(|one| one.response.as_deref().unwrap_or_default());
    responses().any(|text| !text.is_empty()).then(|| json!(responses().collect::<Vec<_>>()).to_string())
}

pub(crate) fn read_attempts(attempts: Option<&str>, responses: Option<&str>) -> Vec<Attempt> {
    let brief: Vec<Brief> = attempts.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let responses: Vec<String> = responses.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    let whole = |(Brief(at, status_code, duration_ms, error, is_manual), response)| Attempt {
        is_manual,
        at: Timestamp(at),
        status_code,
        error,
        duration_ms,
        response: status_code.map(|_| response),
    };
    brief.into_iter().zip(responses.into_iter().chain(std::iter::repeat(String::new()))).map(whole).collect()
}

/// What `read_event` needs of a row of `events`.
pub(crate) fn event_columns(payload: bool, deliveries: bool) -> String {
    let bytes = |name: &str, is_wanted| if is_wanted { name.into() } else { format!("''::bytea AS {name}") };
    format!(
        "key, tenant, id, type, created_at, micros, published_at, erased, canceled, traceparent, channels, media_type, {}, {}",
        bytes("payload", payload),
        bytes("deliveries", deliveries)
    )
}

pub(crate) fn read_event(row: &Row) -> EventRecord {
    let text = |name: &str| row.get::<_, Option<&str>>(name);
    let position = to_micros(row.get("created_at"));
    let [is_erased, is_canceled] = ["erased", "canceled"].map(|name| row.get::<_, bool>(name));
    let event = Numbered {
        increment_id: 0,
        id: text("id").unwrap_or_default().into(),
        kind: text("type").unwrap_or_default().into(),
        accepted_at: Timestamp((position - row.get::<_, i16>("micros") as u64) / 1000),
        published_at: timestamp(row.get("published_at")),
        payload: Arc::default(),
        traceparent: text("traceparent").map(Arc::from),
        channels: text("channels").unwrap_or_default().split_terminator(',').map(str::to_owned).collect(),
        media_type: text("media_type").map(Arc::from),
        position,
        erased: is_erased || is_canceled,
        canceled: is_canceled,
        keeps_payload: is_canceled && !is_erased,
    };
    let key = event_key(row.get("key"));
    let tenant = text("tenant").unwrap_or_default().into();
    EventRecord { key, tenant, event, payload: row.get("payload"), deliveries: row.get("deliveries") }
}

pub(crate) fn event_key(bytes: &[u8]) -> EventKey {
    EventKey(bytes.try_into().unwrap_or_default())
}

/// As the text of an `int8multirange`.
pub(crate) fn multirange(runs: &[RangeInclusive<u64>]) -> String {
    let runs = runs.iter().filter(|run| !run.is_empty()).map(|run| format!("[{},{}]", run.start(), run.end()));
    format!("{{{}}}", Vec::from_iter(runs).join(","))
}

/// From rows with the first and last number of each.
pub(crate) fn read_runs(rows: &[Row]) -> Gaps {
    rows.iter().map(|row| row.get::<_, i64>(0) as u64..=row.get::<_, i64>(1) as u64).collect()
}

/// One array for each of a table's columns, from a list of rows.
macro_rules! columns {
    ($rows:expr, |$row:pat_param| $($kind:ident: $value:expr,)*) => {
        [$((
            &$rows.iter().map(|$row| $value).collect::<Vec<_>>() as &(dyn tokio_postgres::types::ToSql + Sync),
            tokio_postgres::types::Type::$kind,
        ),)*]
    };
}
pub(crate) use columns;

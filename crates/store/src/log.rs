//! A subscription's log of deliveries: reading it, and replaying from it.

use crate::{
    Error, Result, Store, Stored,
    records::{Reader, event_key, unpack_attempt, unpack_event},
    scripts,
};
use tallyhook_core::{
    Timestamp,
    delivery::{Attempt, Numbered, Status},
};

/// Numbers are stored in six bytes.
const HIGHEST: u64 = (1 << 47) - 1;

#[derive(Debug, Clone)]
pub struct Query<'a> {
    pub status: Option<Status>,
    pub event_id: Option<&'a str>,
    /// Both bounds are included.
    pub from: u64,
    pub to: u64,
    pub newest_first: bool,
    pub limit: usize,
    pub payloads: bool,
}

impl Default for Query<'_> {
    fn default() -> Self {
        Self { status: None, event_id: None, from: 1, to: HIGHEST, newest_first: false, limit: 100, payloads: false }
    }
}

#[derive(Debug, Clone)]
pub struct Entry {
    /// Its payload is empty unless it was asked for.
    pub event: Numbered,
    /// False if the event's own record is missing or damaged.
    pub readable: bool,
    pub status: Status,
    pub next_attempt_at: Option<Timestamp>,
    pub attempts: Vec<Attempt>,
}

#[derive(Debug)]
pub struct Page {
    pub entries: Vec<Entry>,
    /// The number that the next page starts beyond. A page may be short and still have one.
    pub next: Option<u64>,
    /// The last number given.
    pub head: u64,
    /// The number from which the log is whole.
    pub oldest: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Replayed {
    Count(u64),
    Missing,
    /// The subscription is disabled or unconfirmed.
    Stopped,
}

fn code(status: Option<Status>) -> i8 {
    status.map_or(-1, |status| status as i8)
}

impl Store {
    /// `None` if the subscription is gone.
    pub async fn page(&self, of: &Stored, query: &Query<'_>) -> Result<Option<Page>> {
        type Raw = Option<(u64, u64, u64, Vec<(u64, Vec<u8>, Vec<u8>)>)>;
        let event = query.event_id.map(|id| event_key(&of.subscription.tenant, id)).unwrap_or_default();
        let mut call = self.call(&scripts::PAGE, of.place.partition).arg(of.place.sid).arg(code(query.status));
        call = call.arg(query.from.min(HIGHEST)).arg(query.to.min(HIGHEST));
        call = call.arg(if query.newest_first { -1 } else { 1 }).arg(query.limit).arg(query.payloads).arg(event);
        let Some((head, oldest, next, rows)) = self.run::<Raw>(call).await?.value else { return Ok(None) };
        let read = |(number, record, event): (u64, Vec<u8>, Vec<u8>)| {
            read_entry(number, &record, unpack_event(&event, query.payloads))
                .ok_or_else(|| Error::Unreadable(format!("delivery {number} of {}", of.subscription.id)))
        };
        let entries = rows.into_iter().map(read).collect::<Result<_>>()?;
        Ok(Some(Page { entries, next: (next > 0).then_some(next), head, oldest }))
    }

    /// The first number whose event was accepted at or after `time`. Numbers and times rise together.
    pub async fn first_since(&self, of: &Stored, time: Timestamp) -> Result<u64> {
        let (mut low, mut high) = (1, of.state.last + 1);
        while low < high {
            let middle = low.midpoint(high);
            let page = self.page(of, &Query { from: middle, limit: 1, ..Query::default() }).await?;
            match page.and_then(|page| page.entries.into_iter().next()) {
                Some(entry) if entry.event.accepted_at < time => low = entry.event.increment_id + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    /// Makes deliveries pending again, in steps short enough not to hold up Redis.
    pub async fn replay(&self, of: &Stored, status: Option<Status>, mut from: u64, to: u64) -> Result<Replayed> {
        let mut total = 0;
        loop {
            let call = self.call(&scripts::REPLAY, of.place.partition).arg(of.place.sid).arg(code(status));
            let call = call.arg(from.min(HIGHEST)).arg(to.min(of.state.last));
            let (word, count, next): (String, u64, u64) = self.run_durably(call).await?.value;
            total += count;
            match word.as_str() {
                "ok" if next > 0 => from = next,
                "missing" => return Ok(Replayed::Missing),
                "stopped" if total == 0 => return Ok(Replayed::Stopped),
                _ => return Ok(Replayed::Count(total)),
            }
        }
    }
}

/// The layout is `HEAD` in `lua/lib/log.lua`.
fn read_entry(increment_id: u64, record: &[u8], event: Option<Numbered>) -> Option<Entry> {
    let mut reader = Reader(record);
    let status = *Status::ALL.get(reader.number(1)? as usize)?;
    reader.bytes(5)?;
    let (accepted, _started, time) = (reader.number(6)?, reader.number(6)?, reader.number(6)?);
    reader.bytes(20)?;
    Some(Entry {
        readable: event.is_some(),
        event: Numbered { increment_id, accepted_at: Timestamp(accepted), ..event.unwrap_or_default() },
        status,
        next_attempt_at: (status == Status::Pending).then_some(Timestamp(time.max(accepted))),
        attempts: std::iter::from_fn(|| reader.sized(2)).filter_map(unpack_attempt).collect(),
    })
}

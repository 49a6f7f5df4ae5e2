//! A subscription's log of deliveries.

use crate::{
    Error, Result, Store, Stored,
    attempts::unpack_attempts,
    events::{hash_text, unpack_event},
    schema::{codec::Record, layouts::Delivery, scripts},
};
use tallyhook_core::{
    Timestamp,
    archived::Gaps,
    delivery::{Attempt, Numbered, Status},
    ids::EventHash,
};

/// Above any number that is ever given, and exact in Lua.
pub(crate) const HIGHEST: u64 = (1 << 47) - 1;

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

/// A declared run of numbers that name no event.
#[derive(Debug)]
pub struct Hole {
    pub numbers: std::ops::RangeInclusive<u64>,
    pub reason: String,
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
    /// The last number that a receiver may see. Later ones could still come to name other events, or are held by a
    /// pause.
    pub visible: u64,
    /// The first that ends at the start of the page's range or later.
    pub hole: Option<Hole>,
    /// Where in the page's range the archive may have more; and how far they are known, if not as far as `next`.
    pub gaps: Gaps,
    pub gaps_end: Option<u64>,
}

impl Store {
    /// What Redis has. `None` if the subscription is gone.
    pub async fn page(&self, of: &Stored, query: &Query<'_>) -> Result<Option<Page>> {
        let script = scripts::Page {
            sid: of.location.sid,
            status: query.status,
            low: query.from.min(HIGHEST),
            high: query.to.min(HIGHEST),
            descending: query.newest_first,
            limit: query.limit,
            payloads: query.payloads,
            event: query
                .event_id
                .map(|id| hash_text(EventHash::of(of.subscription.tenant.as_str(), id)).into())
                .unwrap_or_default(),
        };
        let page = self.run(self.call(of.location.partition, script)).await?.value;
        let read = |((number, record), event): ((u64, Vec<u8>), Vec<u8>)| {
            read_entry(number, &record, unpack_event(&event, query.payloads))
                .ok_or_else(|| Error::Unreadable(format!("delivery {number} of {}", of.subscription.id)))
        };
        let entries = page.numbers.into_iter().zip(page.records).zip(page.events).map(read).collect::<Result<_>>()?;
        let scripts::Paged { next_after: next, head, visible, gaps, gaps_end, .. } = page;
        let hole = page.hole_reason.map(|reason| Hole { numbers: page.hole_first..=page.hole_last, reason });
        Ok(page.exists.then_some(Page { entries, next, head, oldest: page.expired + 1, visible, hole, gaps, gaps_end }))
    }
}

pub(crate) fn read_entry(increment_id: u64, record: &[u8], event: Option<Numbered>) -> Option<Entry> {
    let Delivery { status, accepted, time, attempts, .. } = Delivery::from_bytes(record)?;
    Some(Entry {
        readable: event.is_some(),
        event: Numbered { increment_id, accepted_at: Timestamp(accepted), ..event.unwrap_or_default() },
        status,
        next_attempt_at: (status == Status::Pending).then_some(Timestamp(time.max(accepted))),
        attempts: unpack_attempts(&attempts),
    })
}

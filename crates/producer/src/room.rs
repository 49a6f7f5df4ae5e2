//! Whether Redis has room for more events.

use prometheus::IntCounter;
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tallyhook_store::{Error, FULL_AT, Memory, Store};

/// The share of the budget at which intake that has stopped starts again.
const START_AT: f64 = 0.90;
/// What may go in between two looks, and in one go, as parts of the budget.
const PARTS_BETWEEN_LOOKS: u64 = 100;
const PARTS_AT_ONCE: u64 = 32;
const MOST_AT_ONCE: u64 = 4 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A look delays the events behind it, so there are fewer while less than this share is used.
const ROOMY: f64 = 0.25;
const LOOK_WHILE_ROOMY: Duration = Duration::from_secs(2);

pub(crate) struct Room {
    /// The smallest that a primary has.
    budget: u64,
    next_look: Option<Instant>,
    bytes_since: u64,
    /// Why partitions had no room at the last look.
    refusals: BTreeMap<u16, Error>,
    trimmed: IntCounter,
}

impl Room {
    pub fn new(trimmed: IntCounter) -> Self {
        Self { budget: 0, next_look: None, bytes_since: 0, refusals: BTreeMap::new(), trimmed }
    }

    /// How many bytes to offer together, so that no backlog gets far past its share before the next look.
    pub fn bytes_at_once(&self) -> usize {
        (self.budget / PARTS_AT_ONCE).min(MOST_AT_ONCE) as usize
    }

    /// Those of the `reachable` partitions that cannot take `bytes` more, and why. Asks Redis only as often as the
    /// answer could have changed.
    pub async fn refusals(&mut self, store: &Store, reachable: &[u16], bytes: usize) -> &BTreeMap<u16, Error> {
        self.bytes_since += bytes as u64;
        let is_recent = self.next_look.is_some_and(|at| Instant::now() < at);
        let all_full = self.refusals.values().all(|error| *error == Error::Full);
        if !is_recent || !all_full || self.bytes_since > self.budget / PARTS_BETWEEN_LOOKS {
            self.look(store, reachable, bytes as u64).await;
        }
        &self.refusals
    }

    async fn look(&mut self, store: &Store, partitions: &[u16], bytes: u64) {
        let before = std::mem::take(&mut self.refusals);
        let limit = |partition: &u16| if before.get(partition) == Some(&Error::Full) { START_AT } else { FULL_AT };
        let mut memories = store.measure(partitions).await;
        self.budget = memories.iter().flatten().map(|memory| memory.budget).min().unwrap_or(self.budget);
        let needed = Memory { used: bytes, budget: self.budget }.share();
        let is_short =
            |(p, memory): &(&u16, &Result<Memory, Error>)| memory.as_ref().is_ok_and(|m| m.share() + needed > limit(p));
        let short: Vec<_> = partitions.iter().zip(&memories).filter(is_short).map(|(p, _)| *p).collect();
        // The scheduler trims from a lower share, but it may be away, or a burst may come between its rounds.
        if !short.is_empty() {
            self.trimmed.inc_by(store.make_room(&short, START_AT - needed, None).await);
            memories = store.measure(partitions).await;
        }
        let is_roomy = memories.iter().all(|memory| memory.as_ref().is_ok_and(|memory| memory.share() < ROOMY));
        for (partition, memory) in partitions.iter().zip(memories) {
            let refusal = memory.map_or_else(Some, |memory| (memory.share() > limit(partition)).then_some(Error::Full));
            self.refusals.extend(refusal.map(|error| (*partition, error)));
        }
        (self.next_look, self.bytes_since) =
            (Some(Instant::now() + if is_roomy { LOOK_WHILE_ROOMY } else { LOOK_EVERY }), 0);
    }
}

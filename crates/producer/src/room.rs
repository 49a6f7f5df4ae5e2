//! Whether Redis has room for more events.

use prometheus::IntCounter;
use std::time::{Duration, Instant};
use tallyhook_store::{Error, Memory, Store};

/// Shares of the budget.
const STOP_AT: f64 = 0.95;
const START_AT: f64 = 0.90;
const LOOK_EVERY: Duration = Duration::from_millis(250);

pub(crate) struct Room {
    pub memory: Memory,
    looked: Option<Instant>,
    bytes_since: u64,
    full: bool,
    trimmed: IntCounter,
}

impl Room {
    pub fn new(trimmed: IntCounter) -> Self {
        Self { memory: Memory::default(), looked: None, bytes_since: 0, full: false, trimmed }
    }

    /// Whether `bytes` more may go in. Asks Redis only as often as the answer could have changed.
    pub async fn admits(&mut self, store: &Store, bytes: usize) -> Result<bool, Error> {
        self.bytes_since += bytes as u64;
        if self.looked.is_none_or(|at| at.elapsed() > LOOK_EVERY) || self.bytes_since > self.memory.budget / 100 {
            let limit = if self.full { START_AT } else { STOP_AT };
            self.memory = store.memory().await?;
            let needed = Memory { used: bytes as u64, ..self.memory }.share();
            // The scheduler trims from a lower share, but it may be away, or a burst may come between its rounds.
            if self.memory.share() + needed > limit {
                store.make_room(START_AT - needed, |count| self.trimmed.inc_by(count)).await?;
                self.memory = store.memory().await?;
            }
            (self.looked, self.bytes_since) = (Some(Instant::now()), 0);
            self.full = self.memory.share() > limit;
        }
        Ok(!self.full)
    }
}

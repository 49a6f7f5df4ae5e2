//! Whether Redis has room for more events.

use std::time::{Duration, Instant};
use tallyhook_store::{Error, Memory, Store};

/// Shares of the budget. The scheduler trims history from a lower one, so these are reached only when
/// pending deliveries fill it.
const STOP_AT: f64 = 0.95;
const START_AT: f64 = 0.90;
const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Room {
    pub memory: Memory,
    looked: Option<Instant>,
    bytes_since: u64,
    full: bool,
}

impl Room {
    /// Whether `bytes` more may go in. Asks Redis only as often as the answer could have changed.
    pub async fn admits(&mut self, store: &Store, bytes: usize) -> Result<bool, Error> {
        self.bytes_since += bytes as u64;
        if self.looked.is_none_or(|at| at.elapsed() > LOOK_EVERY) || self.bytes_since > self.memory.budget / 100 {
            self.memory = store.memory().await?;
            (self.looked, self.bytes_since) = (Some(Instant::now()), 0);
            self.full = self.memory.share() > if self.full { START_AT } else { STOP_AT };
        }
        Ok(!self.full)
    }
}

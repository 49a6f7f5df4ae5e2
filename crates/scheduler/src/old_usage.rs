//! Once a day, keeps the usage that Redis has within its share of memory.

use std::sync::atomic::{AtomicU32, Ordering};
use tallyhook_core::usage::day_of;
use tallyhook_store::{Result, Store, Tick};

pub struct OldUsage {
    store: Store,
    /// The last day on which it looked.
    day: AtomicU32,
}

impl OldUsage {
    pub fn new(store: Store) -> Self {
        Self { store, day: AtomicU32::new(0) }
    }

    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let today = day_of(ticks[0].now);
        if self.day.load(Ordering::Relaxed) != today && self.store.trim_usage().await? {
            tracing::warn!("the oldest days of usage were dropped for want of memory; an archive would keep them");
        }
        self.day.store(today, Ordering::Relaxed);
        Ok(())
    }
}

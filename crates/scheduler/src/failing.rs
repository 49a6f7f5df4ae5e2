//! Reports the subscriptions that go on failing.

use crate::{Config, rounds::TURN};
use std::time::Instant;
use tallyhook_store::{Result, Store, Tick};

pub struct Failing {
    pub store: Store,
    pub config: Config,
}

impl Failing {
    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let Config { failing_after, disable_after, .. } = self.config;
        let began = Instant::now();
        for tick in ticks.iter().filter(|tick| tick.first_watched.is_some_and(|at| at + failing_after <= tick.now)) {
            while self.store.watch_failing(tick.partition, failing_after, disable_after).await?
                && began.elapsed() < TURN
            {}
        }
        Ok(())
    }
}

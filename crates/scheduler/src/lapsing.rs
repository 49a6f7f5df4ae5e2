//! Gives tenants back what they were charged for links, sign-ins, replies and reservations that have expired.

use crate::rounds::TURN;
use std::time::Instant;
use tallyhook_store::{Result, Store, Tick};

pub struct Lapsing {
    pub store: Store,
}

impl Lapsing {
    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let due = ticks.iter().filter(|tick| tick.next_lapse.is_some_and(|at| at <= tick.now));
        let mut partitions: Vec<_> = due.map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < TURN {
            partitions = self.store.lapse_items(&partitions).await?;
        }
        Ok(())
    }
}

//! Brings back the ids of the latest events, in partitions that have been rebuilt.

use crate::rounds::TURN;
use std::time::Instant;
use tallyhook_history::{History, Result};
use tallyhook_store::Tick;

pub struct Recalling {
    pub history: History,
}

impl Recalling {
    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let began = Instant::now();
        for tick in ticks.iter().filter(|tick| tick.recalls_ids) {
            while began.elapsed() < TURN && self.history.recall_ids(tick.partition).await? {}
        }
        Ok(())
    }
}

//! Forgets the ids of events that can no longer come again.

use tallyhook_history::{History, IdSweep, Result};
use tallyhook_store::{REMEMBER_IDS, Tick};

pub struct Forgetting {
    pub history: History,
    /// How many events queues the installation has.
    pub queues: u16,
}

impl Forgetting {
    /// Sweeps every table that is due. That ends, since a table that has been swept is not due at the same cutoff.
    pub async fn pass(&self, mut ticks: Vec<Tick>) -> Result<()> {
        ticks.retain(|tick| tick.oldest_ids.is_some_and(|oldest| oldest + REMEMBER_IDS <= tick.now));
        if ticks.is_empty() {
            return Ok(());
        }
        let cutoff = self.history.store().id_cutoff(self.queues).await?;
        for tick in ticks.iter().filter(|tick| tick.oldest_ids <= Some(cutoff)) {
            let mut sweep = IdSweep::new(tick.partition, cutoff);
            while self.history.forget_ids(&mut sweep).await? {}
        }
        Ok(())
    }
}

//! Counting a subscription's deliveries.

use crate::{Location, Result, Store, Stretch, log::HIGHEST, scripts};
use tallyhook_core::delivery::Tally;

impl Stretch {
    pub fn tally(&self) -> Tally {
        let Self { fresh, parked, waiting, in_flight, delivered, failed, skipped, .. } = *self;
        let erased = self.erased[..].try_into().unwrap_or_default();
        Tally { fresh, parked, waiting, in_flight, delivered, failed, skipped, erased }
    }
}

impl Store {
    /// Both bounds are included.
    pub async fn tally(&self, of: Location, from: u64, to: u64) -> Result<Stretch> {
        let script = scripts::Tally { sid: of.sid, low: from.min(HIGHEST), high: to.min(HIGHEST) };
        Ok(self.run(self.call(of.partition, script)).await?.value)
    }
}

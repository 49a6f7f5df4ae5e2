//! Counting a subscription's deliveries.

use crate::{
    Location, Result, Store,
    log::{HIGHEST, read_gaps},
    schema::scripts::{self, Tallied},
};
use tallyhook_core::{archived::Gaps, delivery::Tally};

/// What Redis has of one stretch of numbers.
pub struct Stretch {
    pub tally: Tally,
    /// What is parked there is to be skipped.
    pub is_doomed: bool,
    /// Where the archive has the rest: in the gaps, but for the holes and what has expired.
    pub gaps: Gaps,
    pub holes: Gaps,
    pub expired: u64,
    /// Its last number, if there may be more.
    pub stopped_at: Option<u64>,
}

impl Store {
    /// Both bounds are included.
    pub async fn tally(&self, of: Location, from: u64, to: u64) -> Result<Stretch> {
        let script = scripts::Tally { sid: of.sid, low: from.min(HIGHEST), high: to.min(HIGHEST) };
        let found = self.run(self.call(of.partition, script)).await?.value;
        let Tallied {
            fresh,
            parked,
            waiting,
            in_flight,
            delivered,
            failed,
            skipped,
            is_doomed,
            stopped_at,
            expired,
            ..
        } = found;
        let erased = found.erased.try_into().unwrap_or_default();
        let tally = Tally { fresh, parked, waiting, in_flight, delivered, failed, skipped, erased };
        Ok(Stretch {
            tally,
            is_doomed,
            gaps: read_gaps(&found.gaps),
            holes: read_gaps(&found.holes),
            expired,
            stopped_at,
        })
    }
}

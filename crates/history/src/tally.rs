//! Counting a subscription's deliveries in both stores.

use crate::{History, Result};
use tallyhook_core::delivery::{Status, Statuses, Tally};
use tallyhook_store::{Selection, Stored, Stretch};

/// What is parked counts as skipped as soon as it is sure to be.
fn skip_parked(tally: &mut Tally, is_doomed: bool) {
    let erased = std::mem::take(&mut tally.erased[Status::Pending as usize]).min(tally.parked);
    let skipped = if is_doomed { tally.parked } else { erased };
    tally.parked -= skipped;
    tally.skipped += skipped;
    tally.erased[Status::Skipped as usize] += erased;
}

impl History {
    /// Of a selection's numbers. If it takes only the pending, the archive is not asked.
    pub async fn tally(&self, of: &Stored, Selection { statuses, mut from, to }: Selection) -> Result<Tally> {
        let mut sum = Tally::default();
        loop {
            let stretch = self.store.tally(of.location, from, to).await?;
            let mut tally = stretch.tally();
            let Stretch { is_doomed, gaps, holes, expired, stopped_at, .. } = stretch;
            if !gaps.is_empty() && statuses != Statuses::One(Status::Pending) {
                let archive = self.needed_archive_for(&of.subscription.tenant)?;
                tally += archive.tally(&of.subscription.id, &gaps, &holes, expired).await?;
            }
            skip_parked(&mut tally, is_doomed);
            sum += tally;
            let Some(last) = stopped_at else { return Ok(sum) };
            from = last + 1;
        }
    }
}

//! Bringing deliveries back from the archive: for a replay, or because they were parked.

use crate::{History, Result};
use tallyhook_archive::{Found, Search};
use tallyhook_core::{Timestamp, archived::DeliveryRecord, delivery::Status};
use tallyhook_store::{ArchiveAnswer, ArchiveRequest, Location, Progress, Selection, Stored};

/// An answer is refused if what it says may have changed meanwhile, and is then fetched again up to so many times.
const MOST_FETCHES: usize = 3;

/// Every number from `first` to `last`. One that the archive has lost comes back without its event, and so fails with
/// that reason.
fn as_parked(found: Vec<DeliveryRecord>, first: u64, last: u64) -> Vec<DeliveryRecord> {
    let mut found = found.into_iter().peekable();
    let parked = |number: u64| {
        let (accepted_at, size, event) = found
            .next_if(|record| record.number == number)
            .map_or((Timestamp::now(), 0, None), |record| (record.accepted_at, record.size, record.event));
        DeliveryRecord { number, status: Status::Pending, accepted_at, size, attempts: Vec::new(), event }
    };
    (first..=last).map(parked).collect()
}

impl History {
    pub async fn fetch(&self, request: ArchiveRequest) -> Result<ArchiveAnswer> {
        let numbers = request.numbers();
        let (limit, bytes) = request.limits();
        let search = Search {
            subscription: request.subscription(),
            numbers: std::slice::from_ref(&numbers),
            status: request.status(),
            newest_first: false,
            limit,
            payload_bytes: Some(bytes),
        };
        let Found { records, next } = self.needed_archive()?.deliveries(&search).await?;
        let through = next.unwrap_or(*numbers.end());
        let records = if request.is_for_parked() { as_parked(records, *numbers.start(), through) } else { records };
        Ok(request.answer(&records, through))
    }

    /// How many deliveries a replay would send again.
    pub async fn count_replay(&self, of: &Stored, mut selection: Selection) -> Result<u64> {
        let mut count = 0;
        loop {
            let counted = self.store.count_replay(of.location, selection).await?;
            count += counted.count;
            if !counted.gaps.is_empty() {
                count += self.needed_archive()?.count(&of.subscription.id, &counted.gaps, selection.status).await?;
            }
            let Some(last) = counted.stopped_at else { return Ok(count) };
            selection.from = last + 1;
        }
    }

    /// Takes one step of a subscription's background work, with whatever that needs from the archive. True if it moved.
    pub async fn work(&self, of: Location, replay: Option<&str>) -> Result<bool> {
        let mut progress = self.store.work(of, replay, ArchiveAnswer::default()).await?;
        for _ in 0..MOST_FETCHES {
            let Progress::NeedsArchive(request) = progress else { break };
            progress = self.store.work(of, replay, self.fetch(request).await?).await?;
        }
        Ok(progress == Progress::Moved)
    }
}

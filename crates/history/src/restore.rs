//! Bringing deliveries back from the archive: for a replay, or because they were parked.

use crate::{History, Result};
use tallyhook_archive::{Found, Search};
use tallyhook_core::{Timestamp, archived::DeliveryRecord, delivery::Status};
use tallyhook_store::{ArchiveAnswer, ArchiveRequest, Location, Replayed, Selection, Step, Stored, Unparked};

impl History {
    /// Also returns the last number that was looked at.
    async fn fetch(&self, request: &ArchiveRequest) -> Result<(Vec<DeliveryRecord>, u64)> {
        let (numbers, (limit, bytes)) = (request.numbers(), request.limits());
        let search = Search {
            subscription: request.subscription(),
            numbers: std::slice::from_ref(&numbers),
            status: request.status(),
            newest_first: false,
            limit,
            payload_bytes: Some(bytes),
        };
        let Found { records, next } = self.needed_archive()?.deliveries(&search).await?;
        Ok((records, next.unwrap_or(*numbers.end())))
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

    /// Takes one step of a replay.
    pub async fn replay(&self, of: Location, step: Step<'_>) -> Result<Replayed> {
        let (mut replayed, mut tries) = (self.store.replay(of, step, ArchiveAnswer::default()).await?, 0..3);
        // An answer is refused if what it says may have changed meanwhile.
        while let Replayed::NeedsArchive(request) = replayed {
            if tries.next().is_none() {
                return Ok(Replayed::Unfinished(0));
            }
            let (records, through) = self.fetch(&request).await?;
            replayed = self.store.replay(of, step, request.answer(&records, through)).await?;
        }
        Ok(replayed)
    }

    /// Takes back the next stretch of what a subscription has parked. Returns how many deliveries that was.
    pub async fn unpark(&self, of: Location) -> Result<u64> {
        let mut unparked = self.store.unpark(of, ArchiveAnswer::default()).await?;
        if let Unparked::NeedsArchive(request) = unparked {
            let (found, through) = self.fetch(&request).await?;
            let mut found = found.into_iter().peekable();
            // A number that the archive has lost comes back without its event, and so fails with that reason.
            let parked = |number: u64| {
                let (accepted_at, size, event) = found
                    .next_if(|record| record.number == number)
                    .map_or((Timestamp::now(), 0, None), |record| (record.accepted_at, record.size, record.event));
                DeliveryRecord { number, status: Status::Pending, accepted_at, size, attempts: Vec::new(), event }
            };
            let records: Vec<_> = (*request.numbers().start()..=through).map(parked).collect();
            unparked = self.store.unpark(of, request.answer(&records, through)).await?;
        }
        Ok(if let Unparked::Done(count) = unparked { count } else { 0 })
    }
}

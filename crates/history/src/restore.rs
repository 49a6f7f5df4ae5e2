//! Bringing deliveries back from the archive: for a replay, because they were parked, or after a rebuild.

use crate::{Error, History, Result};
use tallyhook_archive::{Found, Search};
use tallyhook_core::{
    archived::DeliveryRecord,
    delivery::{Status, Statuses},
};
use tallyhook_store::{ArchiveAnswer, ArchiveRequest, Location, Progress, Purpose};

/// An answer is refused if what it says may have changed meanwhile, and is then fetched again up to so many times.
const MOST_FETCHES: usize = 3;

/// Those that follow `first` with none missing.
fn as_parked(found: Vec<DeliveryRecord>, first: u64) -> Vec<DeliveryRecord> {
    let unbroken = found.into_iter().zip(first..).take_while(|(record, number)| record.number == *number);
    unbroken.map(|(record, _)| DeliveryRecord { status: Status::Pending, attempts: Vec::new(), ..record }).collect()
}

impl History {
    pub async fn fetch(&self, request: ArchiveRequest) -> Result<ArchiveAnswer> {
        let archive = self.needed_archive()?;
        let (limit, bytes) = request.limits();
        let (first, mut last) = request.numbers().into_inner();
        let mut search = Search {
            subscription: request.subscription(),
            numbers: &[request.numbers()],
            statuses: request.statuses(),
            newest_first: false,
            limit,
            payload_bytes: Some(bytes),
        };
        let pending;
        if request.purpose() == Purpose::Restore {
            pending = archive.pending(request.subscription(), request.numbers(), limit).await?;
            let Some(last_run) = pending.last() else { return Ok(request.answer(&[], last)) };
            last = if pending.len() == limit { *last_run.end() } else { last };
            search = Search { numbers: &pending, statuses: Statuses::One(Status::Pending), ..search };
        }
        let Found { records, next } = archive.deliveries(&search).await?;
        let through = next.unwrap_or(last);
        if request.purpose() != Purpose::Unpark {
            return Ok(request.answer(&records, through));
        }
        let records = as_parked(records, first);
        match records.last() {
            Some(last) => Ok(request.answer(&records, last.number)),
            None => Err(Error::MissingRow { subscription: request.subscription().into(), number: first }),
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

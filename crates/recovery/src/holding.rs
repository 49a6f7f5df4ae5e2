//! Keeps the archive and this Redis together: says that the Redis is in use, notices when either is behind the other,
//! and makes the first copy.

use crate::{Keeper, Result};
use std::time::Duration;
use tallyhook_archive::{self as archive, Watermark};
use tallyhook_core::{health::Part, recovery::Mark};
use tallyhook_store::{Phase, Seeding, Status};

const HOLD_EVERY: Duration = Duration::from_millis(800);
const ANSWER_WITHIN: Duration = Duration::from_secs(2);
const FIRST_COPY_AT_START: Duration = Duration::from_secs(2);
const ATTACH_EVERY: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

async fn in_time<T>(work: impl Future<Output = archive::Result<T>>) -> archive::Result<T> {
    let outcome = tokio::time::timeout(ANSWER_WITHIN, work).await;
    outcome.unwrap_or_else(|_| Err(archive::Error::Unavailable("no answer in time".into())))
}

impl Keeper {
    /// By partition; empty without an archive. It fails if the archive is behind what it had confirmed.
    pub(crate) async fn consult_archive(&self) -> Result<Vec<Watermark>> {
        let Some(archive) = self.0.history.archive() else { return Ok(Vec::new()) };
        let confirmed = self.store().standings();
        let watermarks = in_time(archive.watermarks(self.store().partitions())).await?;
        let is_behind =
            watermarks.iter().zip(confirmed).any(|(found, standing)| found.mark.serial < standing.seen.archived);
        self.0.meters.behind.set(is_behind.into());
        for (partition, Watermark { mark, .. }) in (0..).zip(&watermarks) {
            // Only Redis can say what it no longer has.
            self.store().learn(partition, Mark { archived: 0, ..*mark });
        }
        if is_behind { Err(archive::Error::Behind.into()) } else { Ok(watermarks) }
    }

    /// Those that answer and have an archive.
    fn archived_partitions(&self) -> Vec<(u16, Status)> {
        let statuses = (0..).zip(self.0.statuses.borrow().clone());
        statuses
            .filter_map(|(partition, status)| Some((partition, status.filter(|one| one.archive.is_some())?)))
            .collect()
    }

    pub(crate) async fn keep_holding(&self) {
        let health = Part::new("archive watch");
        while self.has_archive() {
            health.watch(self.hold().await);
            tokio::time::sleep(HOLD_EVERY).await;
        }
    }

    async fn hold(&self) -> Result<()> {
        let Some(archive) = self.0.history.archive() else { return Ok(()) };
        let mut partitions = self.archived_partitions();
        if let Some(id) =
            partitions.first().and_then(|(_, status)| status.archive.as_ref()).filter(|id| **id != archive.id())
        {
            archive.change_id(id);
        }
        partitions.retain(|(_, status)| status.phase != Phase::Closed);
        self.consult_archive().await?;
        let terms = Vec::from_iter(partitions.iter().map(|(partition, status)| (*partition, status.mark.term)));
        if !terms.is_empty() {
            in_time(archive.keep_holding(&terms)).await?;
        }
        Ok(())
    }

    /// Attaches the archive to the partitions that were being recovered when this process started. One that has been
    /// seen with it is left alone, since an operator may detach it.
    pub(crate) async fn finish_attaching(&self) {
        let health = Part::new("attaching");
        let mut unattached = if self.has_archive() { self.all_partitions() } else { Vec::new() };
        while !unattached.is_empty() {
            let statuses = self.0.statuses.borrow().clone();
            let status = |partition: &u16| statuses.get(usize::from(*partition)).and_then(Option::as_ref);
            unattached.retain(|partition| status(partition).is_none_or(|status| status.archive.is_none()));
            if unattached.iter().filter_map(status).any(|status| status.phase == Phase::Open) {
                health.watch(self.0.history.attach().await);
                self.look().await;
            }
            tokio::time::sleep(ATTACH_EVERY).await;
        }
    }

    /// For a new installation that is all of it, and it is over before anything else is stored.
    pub(crate) async fn begin_first_copy(&self) {
        let begin = async {
            let unseeded = self.unseeded();
            for (partition, status) in unseeded.iter().filter(|(_, status)| !status.is_seeding) {
                self.0.history.enrol(*partition, status.archived).await?;
            }
            self.0.copier.request(&Vec::from_iter(unseeded.iter().map(|(partition, _)| *partition)));
            Result::<()>::Ok(())
        };
        // Otherwise `keep_seeding` does it, and says what fails.
        let _ = tokio::time::timeout(FIRST_COPY_AT_START, begin).await;
        self.look().await;
    }

    fn unseeded(&self) -> Vec<(u16, Status)> {
        let mut partitions = if self.has_archive() { self.archived_partitions() } else { Vec::new() };
        partitions.retain(|(_, status)| status.phase == Phase::Open && !status.is_seeded);
        partitions
    }

    pub(crate) async fn keep_seeding(&self) {
        let health = Part::new("first copy");
        let mut statuses = self.0.statuses.subscribe();
        loop {
            if health.watch(self.seed().await).is_none() {
                tokio::time::sleep(AFTER_FAILURE).await;
            } else if statuses.changed().await.is_err() {
                return;
            }
        }
    }

    async fn seed(&self) -> Result<()> {
        for (partition, status) in self.unseeded() {
            if !status.is_seeding {
                self.0.history.enrol(partition, status.archived).await?;
            }
            loop {
                let step = self.store().seed(partition, false).await?;
                let mut passes = self.0.copier.request(&[partition]);
                match step {
                    Seeding::Moved => {}
                    Seeding::Waiting => {
                        let _ = passes.changed().await;
                        tokio::time::sleep(AFTER_FAILURE / 50).await;
                    }
                    Seeding::Done => break,
                }
            }
        }
        Ok(())
    }
}

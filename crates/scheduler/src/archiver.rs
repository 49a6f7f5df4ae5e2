//! Copies the journals to the archive, and keeps its tables in order.

use crate::{
    retention::{TRIM_FROM, TRIM_TO},
    rounds::{WHOLE_ROUND, each_round},
};
use prometheus::{Gauge, IntCounter};
use std::time::{Duration, Instant};
use tallyhook_archive::{Archive, Day, Written};
use tallyhook_core::{ids, metrics::Metrics};
use tallyhook_history::Result;
use tallyhook_store::{Store, Tick};
use tokio::sync::{Mutex, watch};

/// Between copies that found little, so that the next has more to share its cost.
const PAUSE: Duration = Duration::from_millis(200);
const UPKEEP_EVERY: Duration = Duration::from_secs(10);
const PURGE_FOR: Duration = Duration::from_secs(5);

/// They are there without an archive too, at zero.
pub struct Meters {
    copied: IntCounter,
    refused: IntCounter,
    went_back: IntCounter,
    bytes: Gauge,
    oldest: Gauge,
    retention: Gauge,
    trimmed: IntCounter,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            copied: metrics.counter("archive_rows_total", "Settled and parked deliveries copied to the archive.", &[]),
            refused: metrics.counter("archive_refused_total", "Rows that PostgreSQL refused.", &[]),
            went_back: metrics.counter(
                "archive_rewinds_total",
                "Partitions that were found to have gone back in time.",
                &[],
            ),
            bytes: metrics.gauge("archive_size_bytes", "Size of the archive's tables and indexes.", &[]),
            oldest: metrics.gauge("archive_oldest_day_seconds", "Time since the archive's oldest day ended.", &[]),
            retention: metrics.gauge(
                "archive_retention_seconds",
                "How long the archive keeps a day; 0 without one.",
                &[],
            ),
            trimmed: metrics.trimmed_early(true),
        }
    }
}

pub struct Archiver {
    store: Store,
    archive: Archive,
    /// Names this scheduler to Redis.
    name: String,
    /// When the last upkeep ended, and on which of Redis's days.
    last_upkeep: Mutex<Option<(Instant, Day)>>,
    meters: Meters,
}

impl Archiver {
    pub fn new(store: Store, archive: Archive, meters: Meters) -> Self {
        meters.retention.set(archive.retention().duration().as_secs_f64());
        Self { store, archive, name: ids::random_text(12), last_upkeep: Mutex::default(), meters }
    }

    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "archive", |ticks| self.copy_all(ticks)),
            each_round(rounds, "archive upkeep", |ticks| self.upkeep(ticks)),
        );
    }

    pub async fn copy_all(&self, ticks: Vec<Tick>) -> Result<()> {
        // One with deliveries under way is about to have entries.
        let is_busy = |tick: &&Tick| tick.journal_since.is_some() || tick.in_flight || tick.parked;
        let partitions: Vec<_> = ticks.iter().filter(is_busy).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < WHOLE_ROUND {
            if !self.copy(&partitions).await? {
                tokio::time::sleep(PAUSE).await;
            }
        }
        Ok(())
    }

    /// Copies the start of each journal. True if any has more. A partition that fails holds up no other.
    async fn copy(&self, partitions: &[u16]) -> Result<bool> {
        let mut journals = Vec::new();
        let mut receipts = Vec::new();
        let mut failure = None;
        for read in self.store.journals(partitions, &self.name).await {
            match read {
                Ok((journal, _)) if journal.entries.is_empty() => {}
                Ok((journal, receipt)) => {
                    journals.push(journal);
                    receipts.push(receipt);
                }
                Err(error) => failure = Some(error),
            }
        }
        if journals.is_empty() {
            return failure.map_or(Ok(false), |error| Err(error.into()));
        }
        self.report(self.archive.write(self.store.epoch(), &journals).await?);
        self.store.trim_journals(receipts).await?;
        // What has just been copied may be all that can make room.
        if self.store.measure(partitions).await.iter().flatten().any(|memory| memory.share() > TRIM_FROM) {
            self.meters.trimmed.inc_by(self.store.make_room(partitions, TRIM_TO, None).await);
        }
        Ok(journals.iter().any(|journal| journal.more))
    }

    fn report(&self, Written { deliveries, refusals, went_back }: Written) {
        self.meters.copied.inc_by(deliveries - deliveries.min(refusals.len() as u64));
        self.meters.refused.inc_by(refusals.len() as u64);
        self.meters.went_back.inc_by(went_back.len() as u64);
        if let Some(reason) = refusals.first() {
            tracing::error!(
                count = refusals.len(),
                reason,
                "PostgreSQL refused rows, which are kept in its table `refused`"
            );
        }
        if !went_back.is_empty() {
            tracing::error!(
                partitions = ?went_back,
                "Redis has gone back in time, through a restore or a failover, so numbers may be given again. \
                 The archive goes on, and its newest row for a number holds"
            );
        }
    }

    pub async fn upkeep(&self, ticks: Vec<Tick>) -> Result<()> {
        let now = ticks.iter().map(|tick| tick.now).min().unwrap_or_default();
        let mut last = self.last_upkeep.lock().await;
        let today = Day::of(now);
        if last.is_some_and(|(at, day)| at.elapsed() < UPKEEP_EVERY && day == today) {
            return Ok(());
        }
        self.archive.make_days(today).await?;
        let extent = self.archive.extent().await?;
        let began = Instant::now();
        let age = |day: &Day| now.since(day.next().start());
        self.meters.bytes.set(extent.bytes as f64);
        self.meters.oldest.set(extent.days.first().map(age).unwrap_or_default().duration().as_secs_f64());
        for day in extent.days.iter().filter(|day| age(day) > self.archive.retention()) {
            self.store.note_expired(&self.archive.close_day(*day, today).await?).await?;
            self.archive.drop_day(*day).await?;
            tracing::info!(day = %day.start(), "the archive has dropped a day");
        }
        while self.archive.purge().await? {
            if began.elapsed() > PURGE_FOR {
                return Ok(());
            }
        }
        *last = Some((Instant::now(), today));
        Ok(())
    }
}

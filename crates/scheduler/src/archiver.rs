//! Has the journals copied to the archive, and keeps its tables in order.

use crate::rounds::{WHOLE_ROUND, each_round};
use prometheus::Gauge;
use std::time::{Duration, Instant};
use tallyhook_archive::{Archive, Day};
use tallyhook_core::metrics::Metrics;
use tallyhook_history::Result;
use tallyhook_recovery::Keeper;
use tallyhook_store::{Store, Tick};
use tokio::sync::{Mutex, watch};

/// Between copies, so that the next has more to share its cost.
const PAUSE: Duration = Duration::from_millis(200);
const UPKEEP_EVERY: Duration = Duration::from_secs(10);
const PURGE_FOR: Duration = Duration::from_secs(5);

/// They are there without an archive too, at zero.
pub struct Meters {
    bytes: Gauge,
    oldest: Gauge,
    retention: Gauge,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            bytes: metrics.gauge("archive_size_bytes", "Size of the archive's tables and indexes.", &[]),
            oldest: metrics.gauge("archive_oldest_day_seconds", "Time since the archive's oldest day ended.", &[]),
            retention: metrics.gauge(
                "archive_retention_seconds",
                "How long the archive keeps a day; 0 without one.",
                &[],
            ),
        }
    }
}

pub struct Archiver {
    store: Store,
    archive: Archive,
    keeper: Keeper,
    /// When the last upkeep ended, and on which of Redis's days.
    last_upkeep: Mutex<Option<(Instant, Day)>>,
    meters: Meters,
}

impl Archiver {
    pub fn new(store: Store, archive: Archive, keeper: Keeper, meters: Meters) -> Self {
        meters.retention.set(archive.retention().duration().as_secs_f64());
        Self { store, archive, keeper, last_upkeep: Mutex::default(), meters }
    }

    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "archiving", |ticks| self.copy_all(ticks)),
            each_round(rounds, "archive upkeep", |ticks| self.upkeep(ticks)),
        );
    }

    pub async fn copy_all(&self, ticks: Vec<Tick>) -> tallyhook_recovery::Result<()> {
        // One with deliveries under way is about to have entries.
        let is_busy = |tick: &&Tick| tick.journal_since.is_some() || tick.in_flight || tick.parked;
        let partitions: Vec<_> = ticks.iter().filter(is_busy).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < WHOLE_ROUND {
            self.keeper.advance(&partitions).await?;
            tokio::time::sleep(PAUSE).await;
        }
        Ok(())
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
        self.archive.expire_facts(now).await?;
        while self.archive.purge().await? {
            if began.elapsed() > PURGE_FOR {
                return Ok(());
            }
        }
        *last = Some((Instant::now(), today));
        Ok(())
    }
}

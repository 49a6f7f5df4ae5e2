//! Has the journals copied to the archive, and keeps its tables in order.

use crate::rounds::{WHOLE_ROUND, each_round, watched};
use prometheus::Gauge;
use std::time::{Duration, Instant};
use tallyhook_archive::{Archive, Day};
use tallyhook_core::{Span, Timestamp, health::Part, metrics::Metrics};
use tallyhook_history::Result;
use tallyhook_recovery::Keeper;
use tallyhook_store::{Store, Tick};
use tokio::sync::watch;

/// An entry waits this long, since a producer may copy it meanwhile, and its deliveries may be settled.
const PAUSE: Duration = Duration::from_millis(350);
const UPKEEP_EVERY: Duration = Duration::from_secs(10);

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
    meters: Meters,
}

impl Archiver {
    pub fn new(store: Store, archive: Archive, keeper: Keeper, meters: Meters) -> Self {
        meters.retention.set(archive.retention().duration().as_secs_f64());
        Self { store, archive, keeper, meters }
    }

    /// Each job goes on while another is stuck.
    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "archiving", |ticks| self.copy_all(ticks)),
            now_and_then(rounds.clone(), "archive upkeep", |now| self.upkeep(now)),
            now_and_then(rounds.clone(), "archive retention", |now| self.drop_old_days(now)),
            now_and_then(rounds, "archive purge", |now| self.purge(now)),
            self.count_old_erasures(),
        );
    }

    /// For an archive that has been upgraded. It ends once every day from before that has been searched.
    async fn count_old_erasures(&self) {
        let health = Part::new("old erasures");
        let search = async || -> Result<()> {
            while let Some(day) = self.archive.day_to_search().await? {
                self.store.note_erased(&self.archive.search_day(day).await?).await?;
                self.archive.end_search(day).await?;
            }
            Ok(())
        };
        while health.watch(search().await).is_none() {
            tokio::time::sleep(UPKEEP_EVERY).await;
        }
    }

    pub async fn copy_all(&self, ticks: Vec<Tick>) -> tallyhook_recovery::Result<()> {
        // One with deliveries under way is about to have entries.
        let is_busy = |tick: &&Tick| tick.journal_since.is_some() || tick.in_flight || tick.parked;
        let partitions: Vec<_> = ticks.iter().filter(is_busy).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < WHOLE_ROUND {
            let seen = |partition: u16| self.store.standing(partition).seen;
            let mut before = Vec::from_iter(partitions.iter().map(|partition| (*partition, seen(*partition))));
            tokio::time::sleep(PAUSE).await;
            // Only a copy that was made meanwhile counts, since Redis may have forgotten an earlier one.
            before.retain(|(partition, mark)| seen(*partition).archived < mark.serial.max(mark.archived + 1));
            let serials = Vec::from_iter(before.iter().map(|(partition, mark)| (*partition, mark.serial)));
            if !serials.is_empty() {
                self.keeper.advance(&serials).await?;
            }
        }
        Ok(())
    }

    pub async fn upkeep(&self, now: Timestamp) -> Result<()> {
        let made = self.archive.make_days(Day::of(now)).await;
        let extent = self.archive.extent().await?;
        let oldest = extent.days.first().map(|day| age(*day, now));
        self.meters.bytes.set(extent.bytes as f64);
        self.meters.oldest.set(oldest.unwrap_or_default().duration().as_secs_f64());
        Ok(made?)
    }

    /// A day that fails holds up no other, since dropping those may be what it needs.
    pub async fn drop_old_days(&self, now: Timestamp) -> Result<()> {
        let mut outcome = Ok(());
        for day in self.archive.extent().await?.days {
            if age(day, now) > self.archive.retention() {
                outcome = outcome.and(self.drop_day(day, Day::of(now)).await);
            }
        }
        outcome
    }

    async fn drop_day(&self, day: Day, today: Day) -> Result<()> {
        self.store.note_expired(&self.archive.note_losses(day).await?).await?;
        if self.archive.drop_day(day, today).await? {
            tracing::info!(day = %day.start(), "the archive has dropped a day");
        }
        Ok(())
    }

    /// Deletes the rows of what has been deleted or has expired.
    pub async fn purge(&self, now: Timestamp) -> Result<()> {
        let archive = &self.archive;
        let expired =
            [archive.expire_facts(now).await, archive.expire_audit(now).await, archive.expire_usage(now).await];
        while archive.purge().await? {}
        Ok(expired.into_iter().try_for_each(|outcome| outcome)?)
    }
}

fn age(day: Day, now: Timestamp) -> Span {
    now.since(day.next().start())
}

/// Runs `pass` with Redis's time: at once on a new day or after a failure, and otherwise every so often.
async fn now_and_then<F: Future<Output = Result<()>>>(
    mut rounds: watch::Receiver<Vec<Tick>>,
    name: &'static str,
    pass: impl Fn(Timestamp) -> F,
) {
    let health = Part::new(name);
    let mut last = None::<(Instant, Day)>;
    let mut seen = None;
    loop {
        // An idle Redis has no rounds, and its clock runs on all the same.
        match tokio::time::timeout(UPKEEP_EVERY, rounds.changed()).await {
            Ok(Err(_)) => return,
            Ok(Ok(())) => seen = rounds.borrow_and_update().iter().map(|tick| (tick.now, Instant::now())).min(),
            Err(_) => {}
        }
        let Some(now) = seen.map(|(time, at)| time + Span::from(at.elapsed())) else { continue };
        if last.is_none_or(|(at, day)| at.elapsed() >= UPKEEP_EVERY || day != Day::of(now)) {
            last = watched(&health, pass(now)).await.map(|()| (Instant::now(), Day::of(now)));
        }
    }
}

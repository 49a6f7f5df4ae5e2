//! Work that may take a while: replays, parked backlogs, chores, and trimming history.

use futures_util::future::join_all;
use prometheus::IntCounter;
use std::time::{Duration, Instant};
use tallyhook_broker::Notifier;
use tallyhook_core::{Span, Timestamp, health::Part, metrics::Metrics};
use tallyhook_history::{History, Result};
use tallyhook_store::{Location, Replayed, Step, Store, Tick};
use tokio::sync::watch;

/// Shares of Redis's memory budget between which history goes before its time.
pub(crate) const TRIM_FROM: f64 = 0.80;
pub(crate) const TRIM_TO: f64 = 0.75;
/// History this small is not what fills Redis, and it belongs to those who hold least. It goes only to keep intake going.
const HISTORY_KEPT: f64 = 0.05;
/// Between looks at replays and parked backlogs that have no room.
const LOOK_AGAIN: Duration = Duration::from_millis(20);
const WAIT_FOR_ARCHIVE: Duration = Duration::from_millis(100);
/// An archive that keeps up has copied an entry of the journal within this time.
const USUAL_LAG: Span = Span(500);
/// A little more than the time between two rounds of ticks, so that there is no pause between passes.
pub(crate) const WHOLE_ROUND: Duration = Duration::from_millis(1100);
/// One kind of work gets this long before the next has its turn.
const TURN: Duration = Duration::from_millis(900);

pub(crate) struct Housekeeping {
    store: Store,
    history: History,
    notifier: Notifier,
    retention: Span,
    aged_out: IntCounter,
    squeezed_out: IntCounter,
}

impl Housekeeping {
    pub fn new(history: History, notifier: Notifier, retention: Span, metrics: &Metrics) -> Self {
        let (aged_out, squeezed_out) = (metrics.trimmed_for_age(), metrics.trimmed_early(history.archive().is_some()));
        Self { store: history.store().clone(), history, notifier, retention, aged_out, squeezed_out }
    }

    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "replays", |ticks| self.advance_replays(ticks)),
            each_round(rounds.clone(), "parked backlogs", |ticks| self.unpark(ticks)),
            each_round(rounds.clone(), "chores", |ticks| self.do_chores(ticks)),
            each_round(rounds, "retention", |ticks| self.trim(ticks)),
        );
    }

    /// Makes more deliveries pending as fast as they drain.
    async fn advance_replays(&self, ticks: Vec<Tick>) -> Result<()> {
        let due = |partition| self.store.replays_due(partition);
        let step = |of| async move { Ok(self.history.replay(of, Step::Next).await? != Replayed::Blocked(0)) };
        self.refill(&ticks, |tick| tick.replays, due, step).await
    }

    async fn unpark(&self, ticks: Vec<Tick>) -> Result<()> {
        let due = |partition| async move { self.store.wanting_parked(partition).await.map(Some) };
        self.refill(&ticks, |tick| tick.parked, due, |of| async move { Ok(self.history.unpark(of).await? > 0) }).await
    }

    /// For one round, takes a `step` for each subscription that is `due`, until that says that a partition is done.
    /// A step that fails, as when it needs an archive that is away, holds up no other.
    async fn refill<D, S>(
        &self,
        ticks: &[Tick],
        has_work: fn(&Tick) -> bool,
        due: impl Fn(u16) -> D,
        step: impl Fn(Location) -> S,
    ) -> Result<()>
    where
        D: Future<Output = tallyhook_store::Result<Option<Vec<Location>>>>,
        S: Future<Output = Result<bool>>,
    {
        let mut partitions: Vec<_> = ticks.iter().filter(|tick| has_work(tick)).map(|tick| tick.partition).collect();
        // Unless the archive is behind, waiting may free nothing, so each round takes at least one step.
        let is_behind = ticks.iter().any(|tick| tick.journal_since.is_some_and(|at| tick.now.since(at) > USUAL_LAG));
        let mut waiting = if is_behind { self.short_of_memory(&partitions).await } else { Vec::new() };
        let (began, mut failure) = (Instant::now(), Ok(()));
        while !partitions.is_empty() && began.elapsed() < WHOLE_ROUND {
            let mut moved = false;
            for partition in std::mem::take(&mut partitions) {
                let Some(locations) = due(partition).await? else { continue };
                partitions.push(partition);
                if waiting.contains(&partition) {
                    continue;
                }
                for outcome in join_all(locations.into_iter().map(&step)).await {
                    if outcome == Ok(true) {
                        self.notifier.notify(&[partition]);
                        moved = true;
                    }
                    failure = failure.and(outcome.map(drop));
                }
            }
            if !moved {
                tokio::time::sleep(if failure.is_ok() { LOOK_AGAIN } else { WAIT_FOR_ARCHIVE }).await;
            }
            if moved || !waiting.is_empty() {
                waiting = self.short_of_memory(&partitions).await;
            }
        }
        failure
    }

    /// The partitions that should take no more from the archive for now. What comes back stays in Redis until it has
    /// been archived again, so it could otherwise fill Redis and stop every tenant's intake.
    async fn short_of_memory(&self, partitions: &[u16]) -> Vec<u16> {
        if partitions.is_empty() || self.history.archive().is_none() {
            return Vec::new();
        }
        let memories = partitions.iter().zip(self.store.measure(partitions).await);
        memories.filter(|(_, memory)| memory.as_ref().is_ok_and(|m| m.share() > TRIM_FROM)).map(|(p, _)| *p).collect()
    }

    async fn do_chores(&self, ticks: Vec<Tick>) -> Result<()> {
        let mut busy: Vec<_> = ticks.iter().filter(|tick| tick.chores).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !busy.is_empty() && began.elapsed() < TURN {
            let stepped = std::mem::take(&mut busy);
            busy = self.store.chores(&stepped).await?;
            // A step may have brought retries forward.
            self.notifier.notify(&stepped);
        }
        Ok(())
    }

    async fn trim(&self, ticks: Vec<Tick>) -> Result<()> {
        let Some(now) = ticks.iter().map(|tick| tick.now).max() else { return Ok(()) };
        let mut oldest: Vec<_> = ticks.iter().filter_map(|tick| Some((tick.partition, tick.oldest_history?))).collect();
        let (began, expiry) = (Instant::now(), Timestamp(now.0.saturating_sub(self.retention.0)));
        while began.elapsed() < TURN
            && let Some(expired) = self.store.expire(&mut oldest, expiry).await?
        {
            self.aged_out.inc_by(expired.count);
            if expired.unarchived {
                tokio::time::sleep(WAIT_FOR_ARCHIVE).await;
            }
        }
        let partitions: Vec<_> = oldest.iter().map(|(partition, _)| *partition).collect();
        if !partitions.is_empty()
            && self.store.measure(&partitions).await.iter().flatten().any(|m| m.share() > TRIM_FROM)
        {
            self.squeezed_out.inc_by(self.store.make_room(&partitions, TRIM_TO, Some(HISTORY_KEPT)).await);
        }
        Ok(())
    }
}

/// Runs `pass` after each round of ticks. A failed pass is logged, and the loop goes on.
pub(crate) async fn each_round<E: std::fmt::Display, F: Future<Output = Result<(), E>>>(
    mut rounds: watch::Receiver<Vec<Tick>>,
    name: &'static str,
    pass: impl Fn(Vec<Tick>) -> F,
) {
    let health = Part::new(name);
    while rounds.changed().await.is_ok() {
        let ticks = rounds.borrow_and_update().clone();
        // With none, Redis is away, and the clock has said so.
        if !ticks.is_empty() {
            health.watch(pass(ticks).await);
        }
    }
}

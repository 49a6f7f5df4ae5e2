//! Work that may take a while: replays, chores, and trimming history.

use prometheus::IntCounter;
use std::time::{Duration, Instant};
use tallyhook_broker::Notifier;
use tallyhook_core::{Span, Timestamp, health::Part, metrics::Metrics};
use tallyhook_store::{Replayed, Result, Step, Store, Tick};
use tokio::sync::watch;

/// Shares of Redis's memory budget between which history goes before its time.
const TRIM_FROM: f64 = 0.80;
const TRIM_TO: f64 = 0.75;
/// History this small is not what fills Redis, and it belongs to those who hold least. It goes only to keep intake going.
const HISTORY_KEPT: f64 = 0.05;
const REPLAY_PAUSE: Duration = Duration::from_millis(20);
/// A little more than the time between two rounds of ticks, so that there is no pause between passes.
const WHOLE_ROUND: Duration = Duration::from_millis(1100);
/// One kind of work gets this long before the next has its turn.
const TURN: Duration = Duration::from_millis(900);

pub(crate) struct Housekeeping {
    store: Store,
    notifier: Notifier,
    retention: Span,
    aged_out: IntCounter,
    squeezed_out: IntCounter,
}

impl Housekeeping {
    pub fn new(store: Store, notifier: Notifier, retention: Span, metrics: &Metrics) -> Self {
        let (aged_out, squeezed_out) = (metrics.trimmed_for_age(), metrics.trimmed_for_memory());
        Self { store, notifier, retention, aged_out, squeezed_out }
    }

    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "replays", |ticks| self.advance_replays(ticks)),
            each_round(rounds.clone(), "chores", |ticks| self.do_chores(ticks)),
            each_round(rounds, "retention", |ticks| self.trim(ticks)),
        );
    }

    /// Goes on for as long as there are replays, and makes more pending as fast as they drain.
    async fn advance_replays(&self, ticks: Vec<Tick>) -> Result<()> {
        let mut partitions: Vec<_> = ticks.iter().filter(|tick| tick.replays).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < WHOLE_ROUND {
            let (mut unfinished, mut moved) = (Vec::new(), false);
            for partition in partitions {
                let Some(due) = self.store.replays_due(partition).await? else { continue };
                unfinished.push(partition);
                for location in due {
                    if self.store.replay(location, Step::Next).await? != Replayed::Blocked(0) {
                        self.notifier.notify(&[partition]);
                        moved = true;
                    }
                }
            }
            partitions = unfinished;
            if !moved {
                tokio::time::sleep(REPLAY_PAUSE).await;
            }
        }
        Ok(())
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
            && let Some(count) = self.store.expire(&mut oldest, expiry).await?
        {
            self.aged_out.inc_by(count);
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

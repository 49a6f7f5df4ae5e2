//! Fires timers on time, and ticks every partition each second for what has no timer. While Redis is not written to, it
//! rests until the next thing that it knows of is due.

use crate::Config;
use prometheus::{Histogram, IntCounter};
use std::time::{Duration, Instant};
use tallyhook_broker::Notifier;
use tallyhook_core::{Span, Timestamp, health::Part, metrics::Metrics};
use tallyhook_store::{Changes, Result, Store, Tick};
use tokio::sync::watch;

/// Deliverers set timers without telling anyone, so this is the most by which one is seen late.
const LOOK_EVERY: Duration = Duration::from_millis(85);
/// Timers closer together than this fire together.
const SHORTEST_SLEEP: Duration = Duration::from_millis(2);
const ROUND_EVERY: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Clock {
    store: Store,
    notifier: Notifier,
    rounds: watch::Sender<Vec<Tick>>,
    config: Config,
    changes: Changes,
    /// The earliest time for the next round, and when one is needed, if one is.
    next_round: Instant,
    round_needed: Option<Instant>,
    next_timer: Option<Instant>,
    /// Redis's clock minus this machine's, in milliseconds.
    skew: i64,
    lag: Histogram,
    taken_back: IntCounter,
}

impl Clock {
    pub fn new(
        store: Store,
        notifier: Notifier,
        rounds: watch::Sender<Vec<Tick>>,
        config: Config,
        metrics: &Metrics,
    ) -> Self {
        let buckets = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0];
        Self {
            changes: store.watch_changes(),
            store,
            config,
            notifier,
            rounds,
            next_round: Instant::now(),
            round_needed: None,
            next_timer: None,
            skew: 0,
            lag: metrics.histogram("scheduler_lag_seconds", "How late timers fired.", &[], &buckets),
            taken_back: metrics.counter("leases_expired_total", "Requests taken back from silent deliverers.", &[]),
        }
    }

    pub async fn run(mut self) {
        let health = Part::new("scheduler");
        loop {
            let pause = health.watch(self.pass().await).unwrap_or_else(|| {
                self.changes.forget();
                RETRY_PAUSE
            });
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns how long there is nothing to do.
    async fn pass(&mut self) -> Result<Duration> {
        let changed = self.changes.any().await;
        let now = Instant::now();
        if changed {
            self.round_needed = Some(now);
        }
        if now >= self.next_round && self.round_needed.is_some_and(|at| at <= now) {
            self.round().await?;
        }
        if changed || self.next_timer.is_some_and(|at| at <= now) {
            self.next_timer = self.fire_timers().await?.map(|wait| Instant::now() + wait.duration());
        }
        let wait = self.next_timer.map_or(LOOK_EVERY, |at| at.saturating_duration_since(Instant::now()));
        Ok(wait.clamp(SHORTEST_SLEEP, LOOK_EVERY))
    }

    /// Returns how long it is until the next.
    async fn fire_timers(&mut self) -> Result<Option<Span>> {
        let timers = self.store.timers(self.skew).await;
        let due: Vec<_> = (0..).zip(&timers).filter(|(_, wait)| **wait == Ok(Some(Span(0)))).map(|(p, _)| p).collect();
        for tick in self.tick(&due).await {
            tick?;
        }
        Ok(timers.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().min())
    }

    async fn round(&mut self) -> Result<()> {
        let all: Vec<_> = (0..self.store.partitions()).collect();
        let outcomes = self.tick(&all).await;
        let ticks: Vec<_> = outcomes.iter().flatten().cloned().collect();
        let now = Instant::now();
        self.next_round = if ticks.iter().any(|tick| tick.more) { now } else { now + ROUND_EVERY };
        self.round_needed =
            ticks.iter().filter_map(|tick| self.quiet_for(tick)).min().map(|wait| now + wait.duration());
        // Work that is still ready may have lost its job, or need a deliverer with more room.
        let waiting: Vec<_> = ticks.iter().filter(|tick| tick.ready).map(|tick| tick.partition).collect();
        self.notifier.notify_others(&waiting);
        self.rounds.send_replace(ticks);
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    /// How long a partition needs no round, if nothing is written to it.
    fn quiet_for(&self, tick: &Tick) -> Option<Span> {
        let is_working = tick.more || tick.ready || tick.in_flight || tick.parked || tick.work || tick.reports;
        if is_working || tick.bulk || tick.recalls_ids || tick.journal_since.is_some() {
            return Some(Span(0));
        }
        let waits = [
            (tick.oldest_history, self.config.retention),
            (tick.first_watched, self.config.failing_after),
            (tick.first_letter, self.config.letter_wait()),
        ];
        waits.into_iter().filter_map(|(since, wait)| Some((since? + wait).since(tick.now))).min()
    }

    async fn tick(&mut self, partitions: &[u16]) -> Vec<Result<Tick>> {
        let asked_at = Timestamp::now();
        let outcomes = self.store.tick(partitions).await;
        // Measured from before the call, so the error makes timers look early, never late.
        if let Some(earliest) = outcomes.iter().flatten().map(|tick| tick.now).min() {
            self.skew = earliest.0 as i64 - asked_at.0 as i64;
        }
        for tick in outcomes.iter().flatten() {
            self.taken_back.inc_by(tick.leases_expired);
            if let Some(lag) = tick.lag {
                self.lag.observe(lag.duration().as_secs_f64());
            }
        }
        let ready: Vec<_> = outcomes.iter().flatten().filter(|tick| tick.ready).map(|tick| tick.partition).collect();
        self.notifier.notify(&ready);
        outcomes
    }
}

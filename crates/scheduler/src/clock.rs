//! Fires timers on time, and ticks every partition every second or two for what has no timer.

use prometheus::{Histogram, IntCounter};
use std::time::{Duration, Instant};
use tallyhook_broker::Notifier;
use tallyhook_core::{Span, Timestamp, health::Part, metrics::Metrics};
use tallyhook_store::{Result, Store, Tick, Totals};
use tokio::sync::watch;

/// Deliverers set timers without telling anyone, so this is the most by which one is seen late.
const LOOK_EVERY: Duration = Duration::from_millis(85);
/// Timers closer together than this fire together.
const SHORTEST_SLEEP: Duration = Duration::from_millis(2);
const ROUND_EVERY: Duration = Duration::from_secs(1);
const IDLE_ROUND_EVERY: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Clock {
    store: Store,
    notifier: Notifier,
    rounds: watch::Sender<Vec<Tick>>,
    next_round: Instant,
    had_timers: bool,
    /// Redis's clock minus this machine's, in milliseconds.
    skew: i64,
    lag: Histogram,
    taken_back: IntCounter,
}

impl Clock {
    pub fn new(store: Store, notifier: Notifier, rounds: watch::Sender<Vec<Tick>>, metrics: &Metrics) -> Self {
        let buckets = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0];
        Self {
            store,
            notifier,
            rounds,
            next_round: Instant::now(),
            had_timers: false,
            skew: 0,
            lag: metrics.histogram("scheduler_lag_seconds", "How late timers fired.", &[], &buckets),
            taken_back: metrics.counter("leases_expired_total", "Requests taken back from silent deliverers.", &[]),
        }
    }

    pub async fn run(mut self) {
        let health = Part::new("scheduler");
        loop {
            let pause = health.watch(self.pass().await).unwrap_or(RETRY_PAUSE);
            tokio::time::sleep(pause).await;
        }
    }

    /// Returns how long there is nothing to do.
    async fn pass(&mut self) -> Result<Duration> {
        if Instant::now() >= self.next_round {
            self.round().await?;
        }
        if !self.had_timers && !self.store.may_have_timers().await {
            return Ok(LOOK_EVERY);
        }
        let timers = self.store.timers(self.skew).await;
        self.had_timers = timers.iter().any(|timer| *timer != Ok(None));
        let due: Vec<_> = (0..).zip(&timers).filter(|(_, wait)| **wait == Ok(Some(Span(0)))).map(|(p, _)| p).collect();
        for tick in self.tick(&due).await {
            tick?;
        }
        let waits = timers.into_iter().collect::<Result<Vec<_>>>()?;
        Ok(waits.into_iter().flatten().min().map_or(LOOK_EVERY, Span::duration).clamp(SHORTEST_SLEEP, LOOK_EVERY))
    }

    async fn round(&mut self) -> Result<()> {
        let all: Vec<_> = (0..self.store.partitions()).collect();
        let outcomes = self.tick(&all).await;
        let ticks: Vec<_> = outcomes.iter().flatten().cloned().collect();
        let busy = Totals::of(&ticks).pending > 0.0
            || ticks.iter().any(|tick| tick.chores || tick.reports || tick.replays || tick.journal_since.is_some());
        self.next_round = Instant::now();
        if !ticks.iter().any(|tick| tick.more) {
            self.next_round += if busy { ROUND_EVERY } else { IDLE_ROUND_EVERY };
        }
        // Work that is still ready may have lost its job, or need a deliverer with more room.
        let waiting: Vec<_> = ticks.iter().filter(|tick| tick.ready).map(|tick| tick.partition).collect();
        self.notifier.notify_others(&waiting);
        self.rounds.send_replace(ticks);
        outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))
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

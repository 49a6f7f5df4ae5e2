//! Work that may take a while: publishing Tallyhook's own events, chores, and trimming history.

use prometheus::IntCounter;
use std::time::{Duration, Instant};
use tallyhook_broker::Publisher;
use tallyhook_core::{Event, Span, TenantId, Timestamp, health::Part, metrics::Metrics};
use tallyhook_store::{Result, Store, Tick};
use tokio::sync::watch;

/// Shares of Redis's memory budget between which history goes before its time.
const TRIM_FROM: f64 = 0.80;
const TRIM_TO: f64 = 0.75;
const REPORTS_AT_ONCE: usize = 500;
/// One kind of work gets this long before the next has its turn.
const TURN: Duration = Duration::from_millis(900);

pub(crate) struct Housekeeping {
    store: Store,
    publisher: Publisher,
    retention: Span,
    aged_out: IntCounter,
    squeezed_out: IntCounter,
}

impl Housekeeping {
    pub fn new(store: Store, publisher: Publisher, retention: Span, metrics: &Metrics) -> Self {
        let (aged_out, squeezed_out) = (metrics.trimmed_for_age(), metrics.trimmed_for_memory());
        Self { store, publisher, retention, aged_out, squeezed_out }
    }

    /// Publishing has a loop of its own, so that trimming goes on while RabbitMQ is away.
    pub async fn run(self, rounds: watch::Receiver<Vec<Tick>>) {
        tokio::join!(
            each_round(rounds.clone(), "system events", |ticks| self.publish_reports(ticks)),
            each_round(rounds.clone(), "chores", |ticks| self.do_chores(ticks)),
            each_round(rounds, "retention", |ticks| self.trim(ticks)),
        );
    }

    /// An entry leaves the outbox only once RabbitMQ has it; its fixed id drops any repeat.
    async fn publish_reports(&self, ticks: Vec<Tick>) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        for partition in ticks.iter().filter(|tick| tick.reports).map(|tick| tick.partition) {
            let began = Instant::now();
            while began.elapsed() < TURN {
                let reports = self.store.reports(partition, REPORTS_AT_ONCE).await?;
                let Some(last) = reports.last().map(|report| report.serial) else { break };
                let events = reports.into_iter().map(|report| Event {
                    tenant: TenantId::system(),
                    id: report.id,
                    kind: report.kind,
                    payload: report.payload,
                    traceparent: None,
                    published_at: None,
                });
                self.publisher.events(events).await?;
                self.store.clear_reports(partition, last).await?;
            }
        }
        Ok(())
    }

    async fn do_chores(&self, ticks: Vec<Tick>) -> Result<()> {
        let mut busy: Vec<_> = ticks.iter().filter(|tick| tick.chores).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !busy.is_empty() && began.elapsed() < TURN {
            busy = self.store.chores(&busy).await?;
        }
        Ok(())
    }

    async fn trim(&self, ticks: Vec<Tick>) -> Result<()> {
        let Some(now) = ticks.iter().map(|tick| tick.now).max() else { return Ok(()) };
        let mut oldest: Vec<_> = ticks.iter().filter_map(|tick| Some((tick.partition, tick.oldest_history?))).collect();
        let (began, expiry) = (Instant::now(), Timestamp(now.0.saturating_sub(self.retention.0)));
        while began.elapsed() < TURN
            && let Some(count) = self.store.trim(&mut oldest, expiry).await?
        {
            self.aged_out.inc_by(count);
        }
        if !oldest.is_empty() && self.store.memory().await?.share() > TRIM_FROM {
            self.store.make_room(TRIM_TO, |count| self.squeezed_out.inc_by(count)).await?;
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

//! The state of the whole installation. Every scheduler reads the same totals from Redis, so their
//! gauges agree: aggregate them with `max`.

use crate::rounds::each_round;
use prometheus::Gauge;
use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};
use tallyhook_broker::{Broker, Depths};
use tallyhook_core::{health::Part, metrics::Metrics, subscription::Status};
use tallyhook_store::{Result, Sample, Store, Tick, Totals};
use tokio::sync::watch;

const DEPTHS_EVERY: Duration = Duration::from_secs(10);

pub struct Gauges {
    pending: Gauge,
    parked: Gauge,
    archive_lag: Gauge,
    in_flight: Gauge,
    waiting: Gauge,
    oldest_due: Gauge,
    subscriptions: [Gauge; 4],
    breakers: Gauge,
    paused: Gauge,
    memory_used: Gauge,
    memory_budget: Gauge,
    queues: [Gauge; 3],
    last_sample: AtomicU64,
}

impl Gauges {
    pub fn new(metrics: &Metrics) -> Self {
        let gauge = |name, help| metrics.gauge(name, help, &[]);
        Self {
            pending: gauge("deliveries_pending", "Deliveries that are not yet delivered, failed or skipped."),
            parked: gauge("deliveries_parked", "Pending deliveries that wait in the archive."),
            archive_lag: gauge("archive_lag_seconds", "Age of the oldest change that the archive has yet to copy."),
            in_flight: gauge("requests_in_flight", "Requests leased to deliverers."),
            waiting: gauge("deliveries_waiting", "Pending deliveries that wait for a retry or a replay."),
            oldest_due: gauge(
                "oldest_due_seconds",
                "How long the oldest delivery that may be sent has waited for a deliverer.",
            ),
            subscriptions: Status::ALL
                .map(|status| metrics.gauge("subscriptions", "Subscriptions.", &[("status", status.name())])),
            breakers: gauge("breakers_open", "Subscriptions whose backlog is held while their endpoint is down."),
            paused: gauge("paused", "Whether all sending is paused."),
            memory_used: gauge("redis_memory_used_bytes", "Memory used by the fullest Redis primary."),
            memory_budget: gauge("redis_memory_budget_bytes", "Memory that Tallyhook lets that primary use."),
            queues: Depths::QUEUES
                .map(|queue| metrics.gauge("queue_messages", "Messages that wait in RabbitMQ.", &[("queue", queue)])),
            last_sample: AtomicU64::new(0),
        }
    }

    pub async fn watch_store(&self, store: Store, rounds: watch::Receiver<Vec<Tick>>) {
        each_round(rounds, "gauges", |ticks| self.pass(&store, ticks)).await;
    }

    pub async fn pass(&self, store: &Store, ticks: Vec<Tick>) -> Result<()> {
        // Totals over some of the partitions would look like a drop.
        if ticks.len() < store.partitions().into() {
            return Ok(());
        }
        let totals = Totals::of(&ticks);
        self.pending.set(totals.pending);
        self.parked.set(totals.parked);
        let lag = ticks.iter().filter_map(|tick| Some(tick.now.since(tick.journal_since?))).max();
        self.archive_lag.set(lag.unwrap_or_default().duration().as_secs_f64());
        self.in_flight.set(totals.leased);
        self.waiting.set(totals.waiting);
        self.paused.set(f64::from(ticks.iter().any(|tick| tick.paused_at.is_some())));
        self.breakers.set(totals.open_breakers);
        self.subscriptions.iter().zip(totals.subscriptions).for_each(|(gauge, count)| gauge.set(count));
        let longest = ticks.iter().filter_map(|tick| Some(tick.now.since(tick.ready_since?))).max();
        self.oldest_due.set(longest.unwrap_or_default().duration().as_secs_f64());

        let memory = store.memory().await?;
        self.memory_used.set(memory.used as f64);
        self.memory_budget.set(memory.budget as f64);

        let period = ticks[0].now.0 / Sample::EVERY.0;
        if self.last_sample.swap(period, Ordering::Relaxed) != period {
            store.add_sample(Sample::of(ticks[0].now, &totals)).await?;
        }
        Ok(())
    }

    pub async fn watch_queues(&self, broker: Broker) {
        let health = Part::new("queue depths");
        let mut depths = broker.depths();
        loop {
            for (gauge, depth) in self.queues.iter().zip(health.watch(depths.read().await).into_iter().flatten()) {
                gauge.set(depth as f64);
            }
            tokio::time::sleep(DEPTHS_EVERY).await;
        }
    }
}

//! The scheduler: all that happens because time has passed. Each step is atomic in Redis, so any number
//! of schedulers may run, with no leader.

mod clock;
mod gauges;
mod housekeeping;
mod reports;

use clock::Clock;
use gauges::Gauges;
use housekeeping::{Housekeeping, each_round};
use reports::Reports;
use tallyhook_broker::{Broker, Notifier, Publisher};
use tallyhook_core::{Span, metrics::Metrics};
use tallyhook_store::Store;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub struct Scheduler {
    pub retention: Span,
    pub store: Store,
    pub broker: Broker,
    pub publisher: Publisher,
    pub notifier: Notifier,
}

impl Scheduler {
    /// Runs until `stop`. Every step may be cut short, so there is nothing to drain.
    pub fn run(self, metrics: &Metrics, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        // Each round of ticks tells the slower loops what there is to do.
        let (rounds, seen) = watch::channel(Vec::new());
        let clock = Clock::new(self.store.apart(), self.notifier.clone(), rounds, metrics);
        let housekeeping = Housekeeping::new(self.store.clone(), self.notifier, self.retention, metrics);
        let reports = Reports::new(self.store.clone(), self.publisher, &self.broker);
        let gauges = Gauges::new(metrics);
        async move {
            let loops = async {
                tokio::join!(
                    clock.run(),
                    housekeeping.run(seen.clone()),
                    each_round(seen.clone(), "system events", |ticks| reports.pass(ticks)),
                    gauges.watch_store(self.store, seen),
                    gauges.watch_queues(self.broker),
                )
            };
            stop.run_until_cancelled(loops).await;
        }
    }
}

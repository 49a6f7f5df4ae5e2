//! The scheduler: all that happens because time has passed. Each step is atomic in Redis, so any number
//! of schedulers may run, with no leader.

mod archiver;
mod clock;
mod gauges;
mod housekeeping;
mod reports;

use archiver::Archiver;
use clock::Clock;
use futures_util::future::OptionFuture;
use gauges::Gauges;
use housekeeping::{Housekeeping, each_round};
use reports::Reports;
use tallyhook_broker::{Broker, Notifier, Publisher};
use tallyhook_core::{Span, metrics::Metrics};
use tallyhook_history::History;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub struct Scheduler {
    pub retention: Span,
    pub history: History,
    pub broker: Broker,
    pub publisher: Publisher,
    pub notifier: Notifier,
}

impl Scheduler {
    /// Runs until `stop`. Every step may be cut short, so there is nothing to drain.
    pub fn run(self, metrics: &Metrics, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        // Each round of ticks tells the slower loops what there is to do.
        let (rounds, seen) = watch::channel(Vec::new());
        let (store, meters) = (self.history.store().clone(), archiver::Meters::new(metrics));
        let archiver = self.history.archive().map(|archive| Archiver::new(store.apart(), archive.clone(), meters));
        let clock = Clock::new(store.apart(), self.notifier.clone(), rounds, self.retention, metrics);
        let housekeeping = Housekeeping::new(self.history, self.notifier, self.retention, metrics);
        let reports = Reports::new(store.clone(), self.publisher, &self.broker);
        let gauges = Gauges::new(metrics);
        async move {
            let loops = async {
                tokio::join!(
                    clock.run(),
                    housekeeping.run(seen.clone()),
                    each_round(seen.clone(), "system events", |ticks| reports.pass(ticks)),
                    OptionFuture::from(archiver.map(|archiver| archiver.run(seen.clone()))),
                    gauges.watch_store(store, seen),
                    gauges.watch_queues(self.broker),
                )
            };
            stop.run_until_cancelled(loops).await;
        }
    }
}

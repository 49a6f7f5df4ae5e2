//! The scheduler: all that happens because time has passed. Each step is atomic in Redis, so any number
//! of schedulers may run, with no leader.

mod archiver;
mod bulk;
mod clock;
mod failing;
mod forgetting;
mod gauges;
mod lapsing;
mod letters;
mod old_usage;
mod recalling;
mod reports;
mod retention;
mod rounds;
mod wording;
mod work;

/// The jobs, each with a function that makes one pass.
pub mod jobs {
    pub use crate::{
        archiver::{Archiver, Meters as ArchiveMeters},
        bulk::BulkActions,
        failing::Failing,
        forgetting::Forgetting,
        gauges::Gauges,
        lapsing::Lapsing,
        letters::Letters,
        old_usage::OldUsage,
        recalling::Recalling,
        reports::Reports,
        retention::Retention,
        work::Work,
    };
}

use clock::Clock;
use futures_util::future::OptionFuture;
use jobs::{
    Archiver, BulkActions, Failing, Forgetting, Gauges, Lapsing, Letters, OldUsage, Recalling, Reports, Retention, Work,
};
use rounds::each_round;
use tallyhook_broker::{Broker, Notifier, Publisher};
use tallyhook_core::{Span, metrics::Metrics};
use tallyhook_history::History;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy)]
pub struct Config {
    pub retention: Span,
    /// How long nothing but failure lasts before it is reported, and before deliverers disable the subscription.
    pub failing_after: Span,
    pub disable_after: Span,
}

impl Config {
    /// How long a letter waits, so that it can tell of a tenant's other subscriptions too.
    fn letter_wait(self) -> Span {
        Span(self.failing_after.0 / 2).min(Span::minutes(1))
    }
}

pub struct Scheduler {
    pub config: Config,
    pub mailer: Option<tallyhook_mail::Mailer>,
    pub history: History,
    pub keeper: tallyhook_recovery::Keeper,
    pub broker: Broker,
    pub publisher: Publisher,
    pub notifier: Notifier,
}

impl Scheduler {
    /// Runs until `stop`. Every step may be cut short, so there is nothing to drain.
    pub fn run(self, metrics: &Metrics, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        let (rounds, seen) = watch::channel(Vec::new());
        let store = self.history.store().clone();
        let meters = archiver::Meters::new(metrics);
        let archiver = self
            .history
            .archive()
            .map(|archive| Archiver::new(store.on_own_connection(), archive.clone(), self.keeper, meters));
        let clock = Clock::new(store.on_own_connection(), self.notifier.clone(), rounds, self.config, metrics);
        let retention = Retention::new(&self.history, self.config.retention, metrics);
        let forgetting = Forgetting { history: self.history.clone(), queues: self.broker.exchanges() };
        let recalling = Recalling { history: self.history.clone() };
        let lapsing = Lapsing { store: store.clone() };
        let old_usage = OldUsage::new(store.clone());
        let bulk = BulkActions { history: self.history.clone() };
        let failing = Failing { store: store.clone(), config: self.config };
        let letters = Letters::new(store.clone(), self.mailer, self.config.letter_wait(), metrics);
        let work = Work::new(self.history, self.notifier);
        let reports = Reports::new(store.clone(), self.publisher, &self.broker);
        let gauges = Gauges::new(metrics);
        async move {
            let loops = async {
                tokio::join!(
                    clock.run(),
                    each_round(seen.clone(), "background work", |ticks| work.pass(ticks)),
                    each_round(seen.clone(), "bulk actions", |ticks| bulk.pass(ticks)),
                    each_round(seen.clone(), "retention", |ticks| retention.pass(ticks)),
                    each_round(seen.clone(), "remembered ids", |ticks| forgetting.pass(ticks)),
                    each_round(seen.clone(), "ids after a rebuild", |ticks| recalling.pass(ticks)),
                    each_round(seen.clone(), "expired items", |ticks| lapsing.pass(ticks)),
                    each_round(seen.clone(), "old usage", |ticks| old_usage.pass(ticks)),
                    each_round(seen.clone(), "failing subscriptions", |ticks| failing.pass(ticks)),
                    each_round(seen.clone(), "mail", |ticks| letters.pass(ticks)),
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

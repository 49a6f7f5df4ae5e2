//! The deliverer: leases deliveries, signs and posts them, and reports what happened.

mod fairness;
mod launcher;
mod meters;
mod poller;
mod sharing;
mod worker;

use launcher::Launcher;
use meters::Meters;
use poller::Poller;
use tallyhook_broker::{Broker, Notifier, Wakeups};
use tallyhook_core::{Span, health::Health, metrics::Metrics};
use tallyhook_egress::Egress;
use tallyhook_store::{Express, Store};
use tokio_util::sync::CancellationToken;
use worker::Worker;

#[derive(Clone)]
pub struct Config {
    /// Requests that this deliverer holds at once.
    pub max_in_flight: usize,
    /// Requests in flight for one tenant, over all deliverers; by default three quarters of their room.
    pub tenant_in_flight: Option<u32>,
    /// How long nothing but failure lasts before it disables a subscription.
    pub disable_after: Span,
    /// The base of the links that some dialects put in their messages.
    pub public_url: String,
}

pub struct Deliverer {
    pub config: Config,
    pub store: Store,
    pub broker: Broker,
    pub egress: Egress,
    /// Where jobs for this deliverer arrive.
    pub wakeups: Wakeups,
    pub notifier: Notifier,
    /// Where a producer in this process finds it.
    pub express: Express,
}

impl Deliverer {
    /// Runs until `stop`, and then until what is in flight has been finished and reported.
    pub fn run(self, health: &Health, metrics: &Metrics, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        let jobs = self.broker.relay_jobs(self.wakeups.clone(), health.part("jobs"), stop.clone());
        let meters = Meters::new(metrics, self.config.max_in_flight);
        let in_flight = meters.in_flight.clone();
        let worker = Worker::new(self.store.clone(), self.egress, self.config.public_url.clone(), meters);
        let launcher = Launcher::new(self.config, worker, self.wakeups.clone());
        let poller = Poller::new(launcher, self.store.on_own_connection(), self.wakeups, self.notifier, in_flight);
        async move {
            tokio::join!(jobs, poller.run(self.express, stop));
        }
    }
}

//! The producer: takes events from RabbitMQ, matches them, and has Redis number them.

mod fences;
mod gathering;
mod holding;
mod intake;
mod lane;
mod lanes;
mod lookups;
mod meters;
mod numbering;
mod outages;
mod presence;
mod pulse;
mod rejecter;
mod rejection_list;
mod relay;
mod room;
mod router;
mod unacked;
mod wait;

use intake::Intake;
use meters::Meters;
use std::time::Duration;
use tallyhook_broker::{Binding, Broker, Notifier, Publisher, RECONNECT_PAUSE, WAITING_QUEUE};
use tallyhook_core::{
    health::{Health, Part},
    metrics::Metrics,
};
use tallyhook_store::Store;
use tokio_util::sync::CancellationToken;

/// An application's exchange may be deleted and declared again, which drops our binding.
const REBIND_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Config {
    /// The events queues that this producer consumes or stands by for.
    pub queues: Vec<u16>,
    pub bindings: Vec<Binding>,
    pub prefetch: u16,
    pub max_payload: usize,
    pub outbox: Option<tallyhook_archive::OutboxConfig>,
}

#[derive(Clone)]
pub struct Producer {
    pub config: Config,
    pub store: Store,
    pub history: tallyhook_history::History,
    pub keeper: tallyhook_recovery::Keeper,
    pub broker: Broker,
    pub publisher: Publisher,
    pub notifier: Notifier,
    pub express: tallyhook_store::Express,
}

impl Producer {
    /// Adds its parts to `health` at once, and runs until `stop`.
    pub fn run(self, health: &Health, metrics: &Metrics, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        let meters = Meters::new(metrics, self.history.archive().is_some());
        let intake = |queue: &u16| {
            let producer = Self { store: self.store.on_own_connection(), ..self.clone() };
            Intake::new(producer, *queue, meters.clone(), health, stop.clone()).run()
        };
        let intakes: Vec<_> = self.config.queues.iter().chain([&WAITING_QUEUE]).map(intake).collect();
        let bindings = (!self.config.bindings.is_empty()).then(|| health.part("bindings"));
        let outbox_meters = relay::Meters::new(metrics);
        async move {
            let relay = async {
                if let Some(outbox) = self.config.outbox.clone() {
                    let task = relay::run(outbox, self.broker.clone(), self.store.clone(), outbox_meters, stop.clone());
                    // Apart from intake, which would otherwise wait while a batch is written out.
                    tokio::spawn(task).await.expect("the outbox's relay panicked");
                }
            };
            let bind = async {
                if let Some(health) = bindings {
                    stop.run_until_cancelled(self.keep_bound(health)).await;
                }
            };
            tokio::join!(futures_util::future::join_all(intakes), bind, relay);
        }
    }

    async fn keep_bound(&self, health: Part) {
        loop {
            let bound = self.broker.bind(&self.config.bindings).await;
            let bound = health.watch(bound.map_err(|error| format!("cannot apply TALLYHOOK_BIND_EXCHANGES: {error}")));
            tokio::time::sleep(if bound.is_some() { REBIND_EVERY } else { RECONNECT_PAUSE * 4 }).await;
        }
    }
}

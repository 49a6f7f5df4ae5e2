//! Surviving the loss of Redis. Every process has a [`Keeper`], which copies Redis's journal to the archive, tells
//! RabbitMQ how far Redis has got, and recovers a partition that may have gone back in time.

mod copier;
mod holding;
pub mod loss;
mod meters;
mod plan;
mod rebuilding;
mod securing;
mod takeover;
mod watching;
mod witness;

use copier::Copier;
use futures_util::FutureExt;
use meters::Meters;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};
use tallyhook_broker::{Broker, Notifier, Publisher};
use tallyhook_core::{
    health::{Health, Part},
    metrics::Metrics,
};
use tallyhook_history::History;
use tallyhook_store::{Status, Store};
use tokio::sync::watch;
use witness::Witness;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] tallyhook_store::Error),
    #[error(transparent)]
    Archive(#[from] tallyhook_archive::Error),
    #[error(transparent)]
    History(#[from] tallyhook_history::Error),
    #[error(transparent)]
    Broker(#[from] tallyhook_broker::Error),
}

/// By partition; `None` for one that did not answer.
type Statuses = Vec<Option<Status>>;

#[derive(Clone)]
pub struct Keeper(Arc<Inner>);

struct Inner {
    history: History,
    notifier: Notifier,
    witness: Witness,
    copier: Copier,
    statuses: watch::Sender<Statuses>,
    /// By partition, the last serial that the archive was seen to have, and since when.
    copied: Mutex<HashMap<u16, (u64, Instant)>>,
    /// What the process that recovers last had to say, if it is this one.
    progress: watch::Sender<Option<String>>,
    health: Part,
    meters: Meters,
}

impl Keeper {
    /// From now on, a change to this store's settings returns only once it is safe.
    pub fn new(
        history: &History,
        broker: Broker,
        publisher: Publisher,
        notifier: Notifier,
        health: &Health,
        metrics: &Metrics,
    ) -> Self {
        let history = history.on_own_connection();
        let meters = Meters::new(metrics);
        let keeper = Self(Arc::new(Inner {
            witness: Witness::new(history.store().clone(), broker, publisher),
            copier: Copier::new(history.on_own_connection(), notifier.clone(), meters.clone()),
            statuses: watch::Sender::new(Vec::new()),
            copied: Mutex::default(),
            progress: watch::Sender::new(None),
            health: health.part("redis"),
            history,
            notifier,
            meters,
        }));
        if keeper.has_archive() {
            // Weak, since the keeper has the store.
            let weak = Arc::downgrade(&keeper.0);
            keeper.store().secure_with(Box::new(move |partition, mark, safety| match weak.upgrade() {
                Some(inner) => Self(inner).secure(partition, mark, safety).boxed(),
                None => std::future::ready(Ok(())).boxed(),
            }));
        }
        keeper
    }

    fn store(&self) -> &Store {
        self.0.history.store()
    }

    pub fn has_archive(&self) -> bool {
        self.0.history.archive().is_some()
    }

    fn all_partitions(&self) -> Vec<u16> {
        (0..self.store().partitions()).collect()
    }

    /// Learns what RabbitMQ and the archive have seen, so that a Redis which is behind them is closed before it is
    /// used.
    pub async fn start(&self) {
        // A server that is away is asked again later, and a Redis that has restarted is closed in any case.
        let _ = tokio::join!(self.0.witness.read_at_start(), self.consult_archive());
        self.look().await;
        self.begin_first_copy().await;
    }

    /// Runs for as long as the process does.
    pub async fn run(self) {
        tokio::join!(
            self.0.copier.run(),
            self.watch_partitions(),
            self.0.witness.run(self.0.statuses.subscribe()),
            self.keep_holding(),
            self.finish_attaching(),
            self.keep_seeding(),
            self.keep_recovering(),
            self.change_master_key(),
        );
    }
}

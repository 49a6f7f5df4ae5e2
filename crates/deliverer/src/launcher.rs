//! Starts the requests of a claim, whoever leased it, and counts what is in flight.

use crate::{
    Config, Worker,
    fairness::{BYTES_IN_FLIGHT, Supply},
};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};
use tallyhook_broker::Wakeups;
use tallyhook_store::{LocalDeliverer, Outcome, Room, Rules, Task};
use tokio::sync::{Semaphore, mpsc};

/// Requests that start together each need a connection, of some 30 KB.
pub(crate) const MOST_REQUESTS: usize = 256;
/// Of payloads in flight, for each deliverer that there is.
const TENANT_BYTES: usize = BYTES_IN_FLIGHT / 4;
/// A producer may lease for a deliverer while less than one part in this many of its room is used.
const PLENTY: usize = 4;
/// What producers may be leasing at once. Requests in flight count against that, down to what light traffic needs.
const MOST_PROMISED: usize = 512;
const LEAST_PROMISED: usize = 64;

/// A finished request, and what it was charged.
pub(crate) struct Finished {
    pub outcome: Outcome,
    bytes: usize,
    pub awaited: bool,
}

#[derive(Clone)]
pub(crate) struct Launcher {
    config: Config,
    worker: Arc<Worker>,
    wakeups: Wakeups,
    report: mpsc::UnboundedSender<Finished>,
    requests: Arc<AtomicUsize>,
    bytes: Arc<AtomicUsize>,
    promises: Arc<Semaphore>,
}

impl Launcher {
    pub fn new(config: Config, worker: Worker, wakeups: Wakeups) -> (Self, mpsc::UnboundedReceiver<Finished>) {
        let (report, finished) = mpsc::unbounded_channel();
        let launcher = Self {
            config,
            worker: Arc::new(worker),
            wakeups,
            report,
            requests: Arc::default(),
            bytes: Arc::default(),
            promises: Arc::new(Semaphore::new(MOST_PROMISED)),
        };
        (launcher, finished)
    }

    pub fn in_flight(&self) -> usize {
        self.requests.load(Relaxed)
    }

    pub fn slots(&self) -> Supply {
        let total = self.config.max_in_flight;
        let has_bytes = self.bytes.load(Relaxed) < BYTES_IN_FLIGHT;
        Supply { total, free: if has_bytes { total.saturating_sub(self.in_flight()) } else { 0 } }
    }

    pub fn rules(&self) -> Rules {
        let slots = self.slots();
        let deliverers = self.wakeups.deliverers() as usize;
        let bytes = Supply { total: BYTES_IN_FLIGHT, free: BYTES_IN_FLIGHT.saturating_sub(self.bytes.load(Relaxed)) };
        let usual = self.config.tenant_in_flight.map_or((slots.total * 3).div_ceil(4) * deliverers, |cap| cap as usize);
        Rules {
            tenant_in_flight: slots.tenant_cap(usual, deliverers).try_into().unwrap_or(u32::MAX),
            tenant_bytes_in_flight: bytes.tenant_cap(TENANT_BYTES * deliverers, deliverers),
            nearly_full: slots.is_low(),
            disable_after: self.config.disable_after,
        }
    }

    pub fn start(&self, tasks: Vec<Task>) {
        for task in tasks {
            let bytes = task.work.events().iter().map(|event| event.payload.len()).sum();
            let awaited = task.has_backlog;
            self.requests.fetch_add(1, Relaxed);
            self.bytes.fetch_add(bytes, Relaxed);
            let worker = self.worker.clone();
            let report = self.report.clone();
            // The receiver outlives every request, since the poller waits for them.
            tokio::spawn(
                async move { report.send(Finished { outcome: worker.deliver(task).await, bytes, awaited }).ok() },
            );
        }
    }

    pub fn release(&self, finished: &Finished) {
        self.requests.fetch_sub(1, Relaxed);
        self.bytes.fetch_sub(finished.bytes, Relaxed);
    }
}

impl LocalDeliverer for Launcher {
    /// The poller may be leasing at the same time, so this needs far more room than both could take.
    fn offer(&self, wanted: usize) -> Option<Room> {
        let has_plenty = self.slots().free >= PLENTY * MOST_PROMISED
            && self.in_flight() < self.config.max_in_flight / PLENTY
            && self.bytes.load(Relaxed) < BYTES_IN_FLIGHT / PLENTY;
        if !has_plenty || self.wakeups.deliverers() != 1 {
            return None;
        }
        let idle = MOST_PROMISED.saturating_sub(self.in_flight()).max(LEAST_PROMISED);
        let requests = wanted.min(idle).min(self.promises.available_permits());
        let promise = self.promises.clone().try_acquire_many_owned(requests as u32).ok()?;
        Some(Room::new(promise, self.rules()))
    }

    fn take(&self, tasks: Vec<Task>) {
        self.start(tasks);
    }
}

//! Jobs. A job names partitions that have work ready, and so tells a deliverer where to look. Redis
//! holds the work itself: a job that is lost, late or repeated does no harm.

use crate::{Broker, Error, Publisher, Result, message::Outgoing, pause_after, session::COMMAND_TIMEOUT, within};
use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};
use tallyhook_core::health::{Part, lock};
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

/// Few, so that a deliverer that is full or frozen keeps few from the others.
const PREFETCH: u16 = 16;
/// Tries in a row that found the queue down. One that is only starting is up by then.
const REPLACE_AFTER: u32 = 3;
const COUNT_EVERY: Duration = Duration::from_secs(3);

/// Partitions that someone has been asked to look at. Requests that come together merge.
#[derive(Clone, Default)]
pub struct Wakeups(Arc<Shared>);

#[derive(Default)]
struct Shared {
    partitions: Mutex<BTreeSet<u16>>,
    added: Notify,
    full: watch::Sender<bool>,
    deliverers: AtomicU32,
}

impl Wakeups {
    pub fn add(&self, partitions: &[u16]) {
        if !partitions.is_empty() {
            lock(&self.0.partitions).extend(partitions);
            self.0.added.notify_one();
        }
    }

    pub async fn wait(&self) {
        self.0.added.notified().await;
    }

    pub fn take(&self) -> BTreeSet<u16> {
        std::mem::take(&mut lock(&self.0.partitions))
    }

    /// How many deliverers take jobs, as last seen.
    pub fn deliverers(&self) -> u32 {
        self.0.deliverers.load(Ordering::Relaxed).max(1)
    }

    /// While its owner is full, jobs go to other deliverers.
    pub fn set_full(&self, full: bool) {
        self.0.full.send_if_modified(|was| std::mem::replace(was, full) != full);
    }
}

/// Announces work to deliverers.
#[derive(Clone)]
pub struct Notifier {
    here: Option<Wakeups>,
    queue: Wakeups,
}

impl Notifier {
    /// A notifier, and the task that publishes its jobs. `here` is a deliverer in this process, which is
    /// reached without a trip through RabbitMQ as long as it is the only one.
    pub fn new(
        publisher: Publisher,
        here: Option<Wakeups>,
        stop: CancellationToken,
    ) -> (Self, impl Future<Output = ()>) {
        let queue = Wakeups::default();
        let notifier = Self { here, queue: queue.clone() };
        let task = async move {
            let mut running = true;
            while running {
                running = stop.run_until_cancelled(queue.wait()).await.is_some();
                let partitions = queue.take();
                if !partitions.is_empty() {
                    let body = serde_json::json!({ "partitions": partitions }).to_string().into_bytes();
                    let key = publisher.broker.jobs_name();
                    let job = Outgoing { exchange: String::new(), key, body, properties: Default::default() };
                    // The publisher logs a failure, and the scheduler issues the job again.
                    let _ = publisher.send(vec![job]).await;
                }
            }
        };
        (notifier, task)
    }

    pub fn notify(&self, partitions: &[u16]) {
        match &self.here {
            Some(here) if here.deliverers() == 1 => here.add(partitions),
            _ => self.notify_others(partitions),
        }
    }

    /// Notifies through RabbitMQ, where any deliverer may answer.
    pub fn notify_others(&self, partitions: &[u16]) {
        self.queue.add(partitions);
    }
}

impl Broker {
    /// Passes jobs to a deliverer's wakeups until `stop`.
    pub async fn relay_jobs(self, wakeups: Wakeups, health: Part, stop: CancellationToken) {
        let mut times_down = 0;
        while let Some(Err(error)) = stop.run_until_cancelled(self.relay_until_error(&wakeups, &health)).await {
            health.down(&error);
            times_down = if matches!(error, Error::QueueDown(_)) { times_down + 1 } else { 0 };
            if times_down >= REPLACE_AFTER && self.delete_jobs_queue().await.is_ok() {
                tracing::warn!("the jobs queue would not start, so it was deleted, and is declared again");
                times_down = 0;
            }
            stop.run_until_cancelled(tokio::time::sleep(pause_after(&error, times_down))).await;
        }
    }

    /// Only this queue may be treated so, since only its messages are of no value.
    async fn delete_jobs_queue(&self) -> Result<()> {
        let session = self.bare_session("repair", false).await?;
        within(COMMAND_TIMEOUT, session.channel.queue_delete(self.jobs_name().into(), Default::default())).await?;
        session.close().await;
        Ok(())
    }

    async fn relay_until_error(&self, wakeups: &Wakeups, health: &Part) -> Result<()> {
        let mut inbox = self.consume(&self.jobs_name(), PREFETCH, false).await?;
        let mut full = wakeups.0.full.subscribe();
        health.up();
        let mut recount = tokio::time::interval(COUNT_EVERY);
        recount.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let jobs = tokio::select! {
                jobs = inbox.next_batch(PREFETCH.into(), usize::MAX) => jobs?,
                _ = recount.tick() => {
                    wakeups.0.deliverers.store(inbox.consumers().await?, Ordering::Relaxed);
                    continue;
                }
            };
            for job in &jobs {
                let mut body: serde_json::Value = serde_json::from_slice(job.body()).unwrap_or_default();
                let named = body.get_mut("partitions").map(serde_json::Value::take).unwrap_or_default();
                wakeups.add(&serde_json::from_value::<Vec<u16>>(named).unwrap_or_default());
            }
            // `wakeups` holds the sender, so this cannot fail.
            let _ = full.wait_for(|full| !full).await;
            if let Some(last) = jobs.last() {
                inbox.ack_through(last).await?;
            }
        }
    }
}

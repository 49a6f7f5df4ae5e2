//! Whether each server and role is at work, asked of them now. Redis is, or no one could be signed in.

use crate::{Backend, Config, Result, Sample, Staff};
use serde::Serialize;
use std::time::{Duration, Instant};
use tallyhook_archive::Outbox;
use tallyhook_broker::{Depths, Publisher, Queues};
use tallyhook_core::Span;
use tokio::sync::Mutex;

const ANSWER_WITHIN: Duration = Duration::from_secs(4);
const MOST_ROWS_COUNTED: u64 = 100_000;

/// Each connects when it is first used.
pub(crate) struct Probes {
    depths: Mutex<Depths>,
    outbox: Option<Mutex<Outbox>>,
}

impl Probes {
    pub fn new(config: &Config, publisher: &Publisher) -> Self {
        Self { depths: Mutex::new(publisher.depths()), outbox: config.outbox.clone().map(Outbox::new).map(Mutex::new) }
    }
}

/// What a server said, or why it did not.
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Reading<T> {
    Up(T),
    Down(String),
}

#[derive(Serialize)]
struct Broker {
    events: u64,
    rejected: u64,
    producers: u32,
    deliverers: u32,
}

#[derive(Serialize)]
struct Rows {
    count: u64,
    has_more: bool,
    oldest_seconds: u64,
}

#[derive(Serialize)]
pub struct Health {
    rabbitmq: Reading<Broker>,
    /// These two are `None` where they are not set up.
    archive: Option<Reading<()>>,
    outbox: Option<Reading<Rows>>,
    archive_lag_seconds: u64,
    has_scheduler: bool,
    memory_percent: u64,
}

async fn ask<T, E: ToString>(question: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    let answer = tokio::time::timeout(ANSWER_WITHIN, question).await.map_err(|_| "no answer in time")?;
    answer.map_err(|error| error.to_string())
}

fn reading<T>(answer: Result<T, String>) -> Reading<T> {
    answer.map_or_else(Reading::Down, Reading::Up)
}

impl Backend {
    pub(crate) async fn queues(&self) -> Result<Queues, String> {
        ask(async { self.probes.depths.lock().await.survey().await }).await
    }

    /// Whether events may have been published that have no number yet.
    pub(crate) async fn may_have_unnumbered(&self) -> Result<bool> {
        let (queues, outbox, is_held_back) =
            tokio::join!(self.queues(), self.outbox_rows(), self.store.has_held_back());
        let are_queues_empty = queues.is_ok_and(|queues| queues.events == 0);
        let is_outbox_empty = matches!(outbox, None | Some(Reading::Up(Rows { count: 0, .. })));
        Ok(is_held_back? || !are_queues_empty || !is_outbox_empty)
    }

    async fn outbox_rows(&self) -> Option<Reading<Rows>> {
        let outbox = self.probes.outbox.as_ref()?;
        let rows = async {
            let mut outbox = outbox.lock().await;
            let oldest_seconds = outbox.oldest().await?.unwrap_or_default().duration().as_secs();
            let count = outbox.count(MOST_ROWS_COUNTED).await?;
            Ok::<_, tallyhook_archive::Error>(Rows { count, has_more: count == MOST_ROWS_COUNTED, oldest_seconds })
        };
        Some(reading(ask(rows).await))
    }

    /// A scheduler leaves a sample in each period, unless it rests because nothing is written. So this writes, and waits.
    async fn has_scheduler(&self) -> Result<bool> {
        let is_recent = async || {
            let last = self.store.samples().await?.last().map(|sample| sample.at).unwrap_or_default();
            Result::<_>::Ok(self.store.now().await?.since(last) < Span(2 * Sample::EVERY.0))
        };
        if is_recent().await? {
            return Ok(true);
        }
        let began = Instant::now();
        // If Redis takes no write, the scheduler can do nothing either.
        let _ = self.store.check_partition(0).await;
        while began.elapsed() < ANSWER_WITHIN {
            tokio::time::sleep(Duration::from_millis(100)).await;
            if is_recent().await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Staff {
    pub async fn health(&self) -> Result<Health> {
        let backend = self.backend();
        let store = &backend.store;
        let archive = async { Some(reading(ask(backend.history.archive()?.ping()).await)) };
        let (queues, archive, outbox, has_scheduler) =
            tokio::join!(backend.queues(), archive, backend.outbox_rows(), backend.has_scheduler());
        let statuses = store.statuses(&Vec::from_iter(0..store.partitions())).await;
        let lag = statuses.into_iter().flatten().filter_map(|status| status.journal_age).max();
        let memory = store.memory().await?;
        let broker =
            |Queues { events, rejected, producers, deliverers, .. }| Broker { events, rejected, producers, deliverers };
        Ok(Health {
            rabbitmq: reading(queues.map(broker)),
            archive,
            outbox,
            archive_lag_seconds: lag.unwrap_or_default().duration().as_secs(),
            has_scheduler: has_scheduler?,
            memory_percent: memory.used * 100 / memory.budget.max(1),
        })
    }
}

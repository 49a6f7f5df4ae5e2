//! Relays the rows of an application's outbox through RabbitMQ. A row has the same id each time, so one that is relayed
//! again after a fault is dropped as a repeat.

use prometheus::{Gauge, IntCounter};
use std::time::{Duration, Instant};
use tallyhook_archive::{Outbox, OutboxConfig};
use tallyhook_broker::{Broker, Publisher};
use tallyhook_core::{TenantId, event::OutboxRow, health::Part, metrics::Metrics};
use tallyhook_store::Store;
use tokio_util::sync::CancellationToken;

/// The table is polled, since NOTIFY slows the application's commits and LISTEN fails behind a pooler.
const LOOK_EVERY: Duration = Duration::from_millis(40);
/// At most one part in this many of the time goes to looking at an empty table.
const LOOKING_SHARE: u32 = 5;
const STAND_BY_FOR: Duration = Duration::from_millis(250);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const REDIS_ANSWERS_WITHIN: Duration = Duration::from_millis(500);

/// They are there without an outbox too, at zero.
pub(crate) struct Meters {
    oldest: Gauge,
    failing: Gauge,
    relayed: IntCounter,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            oldest: metrics.gauge("outbox_oldest_row_seconds", "How long the outbox's first row has waited.", &[]),
            failing: metrics.gauge("outbox_failing", "1 while the outbox cannot be read or relayed.", &[]),
            relayed: metrics.counter("outbox_rows_total", "Rows that were relayed and deleted.", &[]),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the outbox is not being relayed: {0}")]
enum Error {
    Postgres(#[from] tallyhook_archive::Error),
    RabbitMq(#[from] tallyhook_broker::Error),
}

struct Relay {
    outbox: Outbox,
    publisher: Publisher,
    store: Store,
    meters: Meters,
}

pub(crate) async fn run(config: OutboxConfig, broker: Broker, store: Store, meters: Meters, stop: CancellationToken) {
    // A connection of its own, so that no job or HTTP request waits behind a batch.
    let (publisher, publishing) = broker.publisher(Part::new("outbox publisher"));
    let relay = Relay { outbox: Outbox::new(config), publisher, store: store.on_own_connection(), meters };
    // A batch that is cut short goes back into the table.
    stop.run_until_cancelled(async { tokio::join!(relay.run(), publishing) }).await;
}

impl Relay {
    async fn run(mut self) {
        // It has no say in readiness: the application's database being away must not take the API out of service.
        let health = Part::new("outbox");
        loop {
            let began = Instant::now();
            let outcome = health.watch(self.pass().await);
            self.meters.failing.set(outcome.is_none().into());
            tokio::time::sleep(outcome.map_or(RETRY_AFTER, |period| period.saturating_sub(began.elapsed()))).await;
        }
    }

    /// Relays one batch. Returns how long after its start the next pass is due.
    async fn pass(&mut self) -> Result<Duration, Error> {
        let began = Instant::now();
        let oldest = self.outbox.oldest().await?;
        self.meters.oldest.set(oldest.unwrap_or_default().duration().as_secs_f64());
        if oldest.is_none() {
            // Deleted rows that PostgreSQL cannot clear away yet make even an empty table slow to read.
            return Ok((began.elapsed() * LOOKING_SHARE).clamp(LOOK_EVERY, RETRY_AFTER));
        }
        // While RabbitMQ is out of reach from here, leave the rows to a producer that can reach it.
        self.publisher.rows(Vec::new()).await?;
        let Some(mut taken) = self.outbox.take().await? else { return Ok(STAND_BY_FOR) };
        let mut rows = std::mem::take(&mut taken.rows);
        let count = rows.len() as u64;
        let period = if taken.is_full { Duration::ZERO } else { LOOK_EVERY };
        drop_leftovers(&self.store, &mut rows).await;
        self.publisher.rows(rows).await?;
        taken.commit().await?;
        self.meters.relayed.inc_by(count);
        Ok(period)
    }
}

/// Takes out the rows whose tenant has been deleted since they were inserted, so that its name's next holder does not get
/// them. Relaying needs no Redis, so without an answer they all stay.
async fn drop_leftovers(store: &Store, rows: &mut Vec<OutboxRow>) {
    let name_of = |row: &OutboxRow| TenantId::parse(&row.tenant).ok();
    let names = Vec::from_iter(rows.iter().filter_map(name_of));
    let store = store.clone();
    // In a task that outlives the wait, so that a connection which hangs is found out and replaced.
    let lookup = tokio::spawn(async move { store.given_up_ago(&names).await });
    let Ok(Ok(Ok(given_up))) = tokio::time::timeout(REDIS_ANSWERS_WITHIN, lookup).await else { return };
    let before = rows.len();
    rows.retain(|row| name_of(row).and_then(|name| given_up.get(&name)).is_none_or(|ago| row.age <= *ago));
    if rows.len() < before {
        tracing::info!(count = before - rows.len(), "rows of the outbox were for a tenant that has been deleted");
    }
}

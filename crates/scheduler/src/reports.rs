//! Publishes Tallyhook's own events. They share a queue with customers' events, so a storm of them goes in small
//! portions, each once the queue has room.

use crate::rounds::TURN;
use serde_json::{Value, json};
use std::time::{Duration, Instant};
use tallyhook_broker::{Broker, Depths, Publisher};
use tallyhook_core::{Event, TenantId, Timestamp, delivery::without_quote, tenant::Tenant, topic};
use tallyhook_store::{Report, Store, Tick};
use tokio::sync::Mutex;

/// Read at once, most of them to be dropped if no one has subscribed.
const READ_AT_ONCE: usize = 500;
const PORTION: usize = 50;
/// A queue that stays busy still gets a portion this often.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

const WARNINGS: [&str; 2] = ["subscription.failing", "subscription.expiring"];

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct Reports {
    store: Store,
    publisher: Publisher,
    depths: Mutex<Depths>,
}

impl Reports {
    pub fn new(store: Store, publisher: Publisher, broker: &Broker) -> Self {
        Self { store, publisher, depths: Mutex::new(broker.depths()) }
    }

    pub async fn pass(&self, ticks: Vec<Tick>) -> Result<()> {
        let mut partitions: Vec<_> = ticks.iter().filter(|tick| tick.reports).map(|tick| tick.partition).collect();
        let began = Instant::now();
        while !partitions.is_empty() && began.elapsed() < TURN {
            let mut unfinished = Vec::new();
            for partition in partitions {
                unfinished.extend(self.publish_portion(partition).await?.then_some(partition));
            }
            partitions = unfinished;
        }
        Ok(())
    }

    /// An entry leaves the outbox only once RabbitMQ has it; its fixed id drops any repeat. True if there may be more.
    async fn publish_portion(&self, partition: u16) -> Result<bool> {
        let mut reports = self.store.reports(partition, READ_AT_ONCE).await?;
        // Read after the reports, so that whoever subscribed before one was written gets it.
        let routes = self.store.routes(&TenantId::system(), None).await?.routes;
        let is_wanted = |report: &Report| {
            routes.iter().flat_map(|route| &route.topics).any(|topic| topic::matches(topic, &report.kind))
        };
        let beyond = reports.iter().enumerate().filter(|(_, report)| is_wanted(report)).nth(PORTION);
        let is_storm = beyond.is_some();
        let was_full = reports.len() == READ_AT_ONCE;
        reports.truncate(beyond.map_or(READ_AT_ONCE, |(index, _)| index));
        let Some(last) = reports.last().map(|report| report.serial) else { return Ok(false) };
        reports.retain(is_wanted);
        for report in reports.iter_mut().filter(|report| WARNINGS.contains(&report.kind.as_str())) {
            report.payload = self.complete_warning(&report.payload).await?;
        }
        if !reports.is_empty() {
            self.publisher.events(reports.into_iter().map(event)).await?;
        }
        self.store.clear_reports(partition, last).await?;
        if is_storm {
            let [waiting, ..] = self.depths.lock().await.read().await?;
            tokio::time::sleep(if waiting == 0 { SHORTEST_PAUSE } else { LONGEST_PAUSE }).await;
        }
        Ok(is_storm || was_full)
    }

    /// Adds what no script can read: the sealed URL's host, and the tenant's record.
    async fn complete_warning(&self, payload: &str) -> Result<String> {
        let mut data: Value = serde_json::from_str(payload).unwrap_or_else(|_| json!({}));
        let text = |name: &str| data[name].as_str().unwrap_or_default().to_owned();
        let [tenant, id, error] = ["tenant", "subscription_id", "last_error"].map(text);
        let record = self.store.record::<Tenant>(&tenant).await?.map(|found| found.record);
        let record = record.filter(|record| record.id.as_str() == tenant);
        let subscription = match self.store.subscription(&id).await {
            Err(tallyhook_store::Error::Unreadable(_)) => None,
            found => found?,
        };
        data["host"] = json!(subscription.and_then(|stored| stored.subscription.spec.host()));
        data["last_error"] = without_quote(&error).into();
        data["tenant_name"] = json!(record.as_ref().map_or(&tenant, |record| &record.name));
        data["tenant_metadata"] = json!(record.map(|record| record.metadata).unwrap_or_default());
        for name in ["failing_since", "expires_at"] {
            if let Some(time) = data[name].as_f64() {
                data[name] = json!(Timestamp(time as u64));
            }
        }
        Ok(data.to_string())
    }
}

fn event(Report { id, kind, payload, .. }: Report) -> Event {
    Event { tenant: TenantId::system(), id, kind, payload, ..Event::default() }
}

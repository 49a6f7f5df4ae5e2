//! The scheduler's side: timers, expired leases and the outbox.

use crate::{
    Result, Store, Tick,
    call::Command,
    key_name, parse,
    schema::{codec::Record, layouts, scripts},
};
use tallyhook_core::{Span, Timestamp};

/// A partition's counts, or the sum of several.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// With those that are parked.
    pub pending: f64,
    pub parked: f64,
    /// Pending, and tried or replayed before.
    pub waiting: f64,
    /// Requests in flight.
    pub leased: f64,
    /// In the order of `Status::ALL`.
    pub subscriptions: [f64; 4],
    pub open_breakers: f64,
    /// Since the installation began: deliveries made, attempts failed, and milliseconds from intake to delivery.
    pub delivered: f64,
    pub failures: f64,
    pub lateness: f64,
}

impl Totals {
    fn sum<'a>(records: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let all: Vec<_> = records.into_iter().filter_map(layouts::Totals::from_bytes).collect();
        let sum = |field: fn(&layouts::Totals) -> f64| all.iter().map(field).fold(0.0, |a, b| a + b);
        Self {
            pending: sum(|t| t.pending + t.parked),
            parked: sum(|t| t.parked),
            waiting: sum(|t| t.waiting),
            leased: sum(|t| t.leased),
            subscriptions: [sum(|t| t.unconfirmed), sum(|t| t.active), sum(|t| t.paused), sum(|t| t.disabled)],
            open_breakers: sum(|t| t.open_breakers),
            delivered: sum(|t| t.delivered),
            failures: sum(|t| t.failures),
            lateness: sum(|t| t.lateness),
        }
    }

    pub fn of<'a>(ticks: impl IntoIterator<Item = &'a Tick>) -> Self {
        Self::sum(ticks.into_iter().map(|tick| tick.totals.as_slice()))
    }
}

/// One of Tallyhook's own events, waiting to be published.
pub struct Report {
    pub serial: u64,
    /// The same however often it is read.
    pub id: String,
    pub kind: String,
    pub payload: String,
}

impl Store {
    /// How long until each partition's first timer; zero if it is due. Far cheaper than a tick.
    /// `offset` is Redis's clock minus this machine's, in milliseconds.
    pub async fn timers(&self, offset: i64) -> Vec<Result<Option<Span>>> {
        let first = |partition| {
            let key = key_name(&self.shared.config.namespace, partition, "timers");
            Command::ordinary(key.clone(), redis::cmd("ZRANGE").arg(key).arg(0).arg(0).arg("WITHSCORES").clone())
        };
        let replies = self.link.run((0..self.partitions()).map(first).collect(), 0).await;
        let now = Timestamp(Timestamp::now().0.saturating_add_signed(offset));
        let read = |reply: Result<redis::Value>| {
            Ok(parse::<Vec<f64>>(reply?)?.get(1).map(|due| Timestamp(*due as u64).since(now)))
        };
        replies.into_iter().map(read).collect()
    }

    pub async fn tick(&self, partitions: &[u16]) -> Vec<Result<Tick>> {
        let replies = self.run_all(partitions.iter().map(|p| self.call(*p, scripts::TakeTick {})).collect(), 0).await;
        partitions.iter().zip(replies).map(|(&partition, reply)| Ok(Tick { partition, ..reply?.value })).collect()
    }

    pub async fn totals(&self) -> Result<Totals> {
        let each: Vec<Option<Vec<u8>>> = self.run_everywhere(|p| self.read(p, "HGET", "meta").arg("totals")).await?;
        Ok(Totals::sum(each.iter().flatten().map(Vec::as_slice)))
    }

    pub async fn reports(&self, partition: u16, limit: usize) -> Result<Vec<Report>> {
        let call = self.read(partition, "ZRANGE", "outbox").arg(0).arg(limit - 1).arg("WITHSCORES");
        let entries: Vec<(Vec<u8>, u64)> = self.run(call).await?.value;
        let read = |(entry, serial): (Vec<u8>, u64)| {
            let entry = String::from_utf8_lossy(&entry);
            let mut words = entry.splitn(3, ' ').skip(1).map(str::to_owned);
            let kind = words.next().unwrap_or_default();
            let payload = words.next().unwrap_or_default();
            Report { serial, id: format!("sys_{}_{partition}_{serial}", self.shared.epoch), kind, payload }
        };
        Ok(entries.into_iter().map(read).collect())
    }

    pub async fn clear_reports(&self, partition: u16, up_to: u64) -> Result<()> {
        self.run(self.call(partition, scripts::ClearReports { up_to })).await.map(drop)
    }
}

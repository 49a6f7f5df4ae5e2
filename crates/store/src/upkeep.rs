//! The scheduler's side: timers, expired leases and the outbox.

use crate::{
    Reply, Result, Store,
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

/// What a tick found in one partition.
#[derive(Debug, Clone)]
pub struct Tick {
    pub partition: u16,
    pub now: Timestamp,
    /// Subscriptions wait for a deliverer.
    pub ready: bool,
    /// How late the first timer fired, if any did.
    pub lag: Option<Span>,
    pub leases_expired: u64,
    /// Its step was full, so another is due at once.
    pub more: bool,
    /// Some subscription has background work.
    pub work: bool,
    /// Some bulk action is not over.
    pub bulk: bool,
    pub reports: bool,
    /// When the next link, sign-in or the like lapses.
    pub next_lapse: Option<Timestamp>,
    /// The earliest cutoff at which some tenant's ids are worth a sweep.
    pub oldest_ids: Option<Timestamp>,
    /// The earliest times from which a failing subscription's next look, and the wait for a letter, count.
    pub first_watched: Option<Timestamp>,
    pub first_letter: Option<Timestamp>,
    /// It has been rebuilt, and ids have yet to come back.
    pub recalls_ids: bool,
    pub parked: bool,
    pub in_flight: bool,
    pub oldest_history: Option<Timestamp>,
    /// Since when the archive has had something to copy.
    pub journal_since: Option<Timestamp>,
    /// Since when the first ready subscription has waited.
    pub ready_since: Option<Timestamp>,
    /// Since when all sending has been paused.
    pub paused_at: Option<Timestamp>,
    totals: Vec<u8>,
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
        let replies = self.run_all(partitions.iter().map(|p| self.call(*p, scripts::Tick {})).collect(), 0).await;
        let read = |(partition, reply): (&u16, Result<Reply<scripts::Ticked>>)| {
            let Reply { now, value: tick, .. } = reply?;
            let totals = Totals::sum([tick.totals.as_slice()]);
            Ok(Tick {
                partition: *partition,
                now,
                ready: tick.ready,
                lag: tick.lag.map(Span),
                leases_expired: tick.leases_expired,
                more: tick.more,
                work: tick.work,
                bulk: tick.bulk,
                reports: tick.reports,
                next_lapse: Timestamp::unless_zero(tick.next_lapse),
                oldest_ids: Timestamp::unless_zero(tick.oldest_ids),
                first_watched: Timestamp::unless_zero(tick.first_watched),
                first_letter: Timestamp::unless_zero(tick.first_letter),
                recalls_ids: tick.recalls_ids,
                parked: totals.parked > 0.0,
                in_flight: totals.leased > 0.0,
                oldest_history: Timestamp::unless_zero(tick.oldest_history),
                journal_since: Timestamp::unless_zero(tick.journal_since),
                ready_since: Timestamp::unless_zero(tick.ready_since),
                paused_at: Timestamp::unless_zero(tick.paused_at),
                totals: tick.totals,
            })
        };
        partitions.iter().zip(replies).map(read).collect()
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

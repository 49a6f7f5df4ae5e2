//! The scheduler's side: timers, expired leases, chores and the outbox.

use crate::{Place, Result, Store, key_name, parse, scripts};
use tallyhook_core::{Span, Timestamp};

/// A partition's counts, or the sum of several.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub pending: f64,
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
    /// Adds up `totals` records, whose layout is in `lua/lib/state.lua`.
    fn sum<'a>(records: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut all = [0.0; 11];
        for record in records {
            all.iter_mut().zip(record.as_chunks().0).for_each(|(sum, bytes)| *sum += f64::from_be_bytes(*bytes));
        }
        let [pending, waiting, leased, a, b, c, d, open_breakers, delivered, failures, lateness] = all;
        Self { pending, waiting, leased, subscriptions: [a, b, c, d], open_breakers, delivered, failures, lateness }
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
    pub leases_taken_back: u64,
    /// Its step was full, so another is due at once.
    pub more: bool,
    pub chores: bool,
    pub reports: bool,
    pub oldest_history: Option<Timestamp>,
    /// Since when the first ready subscription has waited.
    pub ready_since: Option<Timestamp>,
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
            (key.clone(), redis::cmd("ZRANGE").arg(key).arg(0).arg(0).arg("WITHSCORES").clone())
        };
        let replies = self.link.commands((0..self.partitions()).map(first).collect()).await;
        let now = Timestamp(Timestamp::now().0.saturating_add_signed(offset));
        let read = |reply: Result<redis::Value>| {
            Ok(parse::<Vec<f64>>(reply?)?.get(1).map(|due| Timestamp(*due as u64).since(now)))
        };
        replies.into_iter().map(read).collect()
    }

    /// False only if no partition has a timer. One command, where one server has them all.
    pub async fn may_have_timers(&self) -> bool {
        if self.shared.config.target.is_cluster() {
            return true;
        }
        let keys: Vec<_> =
            (0..self.partitions()).map(|p| key_name(&self.shared.config.namespace, p, "timers")).collect();
        let exists = (String::new(), redis::cmd("EXISTS").arg(keys).clone());
        self.link.commands(vec![exists]).await.pop() != Some(Ok(redis::Value::Int(0)))
    }

    pub async fn tick(&self, partitions: &[u16]) -> Vec<Result<Tick>> {
        type Raw = (u64, Option<u64>, u64, bool, u64, u64, u64, u64, Option<Vec<u8>>);
        let replies = self.run_all::<Raw>(partitions.iter().map(|p| self.call(&scripts::TICK, *p)).collect(), 0).await;
        let read = |(partition, reply): (&u16, Result<crate::Reply<Raw>>)| {
            let reply = reply?;
            let (ready, lag, leases_taken_back, more, chores, reports, oldest, ready_since, totals) = reply.value;
            Ok(Tick {
                partition: *partition,
                now: reply.now,
                ready: ready > 0,
                lag: lag.map(Span),
                leases_taken_back,
                more,
                chores: chores > 0,
                reports: reports > 0,
                oldest_history: Timestamp::unless_zero(oldest),
                ready_since: Timestamp::unless_zero(ready_since),
                totals: totals.unwrap_or_default(),
            })
        };
        partitions.iter().zip(replies).map(read).collect()
    }

    pub async fn totals(&self) -> Result<Totals> {
        let each: Vec<Option<Vec<u8>>> = self.run_everywhere(|p| self.plain(p, "HGET", "meta").arg("totals")).await?;
        Ok(Totals::sum(each.iter().flatten().map(Vec::as_slice)))
    }

    /// Takes one step of a chore in each partition, and returns those that have more.
    pub async fn chores(&self, partitions: &[u16]) -> Result<Vec<u16>> {
        let left: Vec<u64> = self.run_on(partitions.iter().copied(), |p| self.call(&scripts::CHORE, p)).await?;
        Ok(partitions.iter().zip(left).filter(|(_, left)| *left > 0).map(|(partition, _)| *partition).collect())
    }

    pub(crate) async fn finish_chore(&self, place: Place) -> Result<()> {
        while self.run::<bool>(self.call(&scripts::CHORE, place.partition).arg(place.sid)).await?.value {}
        Ok(())
    }

    pub async fn reports(&self, partition: u16, limit: usize) -> Result<Vec<Report>> {
        let call = self.plain(partition, "ZRANGE", "outbox").arg(0).arg(limit - 1).arg("WITHSCORES");
        let entries: Vec<(Vec<u8>, u64)> = self.run(call).await?.value;
        let read = |(entry, serial): (Vec<u8>, u64)| {
            let entry = String::from_utf8_lossy(&entry);
            let mut words = entry.splitn(3, ' ').skip(1).map(str::to_owned);
            let (kind, payload) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
            Report { serial, id: format!("sys_{}_{partition}_{serial}", self.shared.epoch), kind, payload }
        };
        Ok(entries.into_iter().map(read).collect())
    }

    pub async fn clear_reports(&self, partition: u16, up_to: u64) -> Result<()> {
        self.run::<u64>(self.plain(partition, "ZREMRANGEBYSCORE", "outbox").arg("-inf").arg(up_to)).await.map(drop)
    }
}

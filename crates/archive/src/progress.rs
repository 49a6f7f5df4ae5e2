//! Each subscription's last number and pending numbers, so that a rebuild need not look at its deliveries.

use crate::{
    Archive, Result,
    pool::Work,
    rows::{columns, multirange, read_runs, subscription_key},
};
use std::{collections::BTreeMap, ops::RangeInclusive};
use tallyhook_core::{
    archived::{Backlog, Change, Counts, EventKey, Gaps},
    delivery::Status,
};
use tokio_postgres::{Client, types::Type};

/// What one copy says of a subscription.
#[derive(Default)]
struct Advance<'a> {
    subscription: Option<&'a str>,
    last: u64,
    /// By number, whether it is pending.
    numbers: BTreeMap<u64, bool>,
    holes: Gaps,
    counts: Option<Counts>,
}

impl Advance<'_> {
    fn runs(&self, are_pending: bool) -> String {
        let mut runs = Gaps::new();
        for (number, _) in self.numbers.iter().filter(|(_, is_pending)| **is_pending == are_pending) {
            match runs.last_mut() {
                Some(run) if run.end() + 1 == *number => *run = *run.start()..=*number,
                _ => runs.push(*number..=*number),
            }
        }
        if !are_pending {
            runs.extend(self.holes.iter().cloned());
        }
        multirange(&runs)
    }
}

/// By partition and sid.
#[derive(Default)]
pub(crate) struct Advances<'a>(BTreeMap<(u16, u32), Advance<'a>>);

impl<'a> Advances<'a> {
    fn of(&mut self, partition: u16, sid: u32) -> &mut Advance<'a> {
        self.0.entry((partition, sid)).or_default()
    }

    pub fn add(&mut self, partition: u16, change: &'a Change) {
        match change {
            Change::Delivery { subscription, sid, record, .. } => {
                let advance = self.of(partition, *sid);
                advance.last = advance.last.max(record.number);
                advance.subscription = Some(subscription);
                advance.numbers.insert(record.number, record.status == Status::Pending);
            }
            Change::Number { sid, number } => {
                let advance = self.of(partition, *sid);
                advance.last = advance.last.max(*number);
            }
            Change::Hole { sid, numbers } => self.of(partition, *sid).holes.push(numbers.clone()),
            Change::Counted { sid, counts } => self.of(partition, *sid).counts = Some(*counts),
            _ => {}
        }
    }

    pub async fn write(self, client: &Client) -> Result<()> {
        const WRITE: &str = "WITH new AS (
                SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) AS new (p, s, key, n, added, settled, a, b, c)),
            changed AS (
                UPDATE progress SET subscription = coalesce(key, subscription), last = greatest(last, n),
                    pending = pending + added::int8multirange - settled::int8multirange,
                    sent = coalesce(a, sent), failed = coalesce(b, failed), last_sent = coalesce(c, last_sent)
                FROM new WHERE partition = p AND sid = s RETURNING p, s)
            INSERT INTO progress (partition, sid, subscription, last, pending, sent, failed, last_sent)
            SELECT p, s, key, n, added::int8multirange, a, b, c FROM new WHERE (p, s) NOT IN (SELECT * FROM changed)";
        if self.0.is_empty() {
            return Ok(());
        }
        let rows = Vec::from_iter(self.0.into_iter().map(|((partition, sid), advance)| (partition, sid, advance)));
        let columns = columns!(rows, |row|
            INT2_ARRAY: row.0 as i16,
            INT8_ARRAY: i64::from(row.1),
            INT8_ARRAY: row.2.subscription.map(subscription_key),
            INT8_ARRAY: row.2.last as i64,
            TEXT_ARRAY: row.2.runs(true),
            TEXT_ARRAY: row.2.runs(false),
            INT8_ARRAY: row.2.counts.map(|counts| counts.sent as i64),
            INT8_ARRAY: row.2.counts.map(|counts| counts.failed as i64),
            INT8_ARRAY: row.2.counts.map(|counts| counts.last_sent as i64),
        );
        client.execute_typed(WRITE, &columns).await?;
        Ok(())
    }
}

/// Adds to subscriptions' counts of successes and failures, by sid.
pub(crate) async fn add_counts(client: &Client, partition: u16, counts: BTreeMap<u32, Counts>) -> Result<()> {
    let add = format!(
        "UPDATE progress SET sent = coalesce(sent, 0) + a, failed = coalesce(failed, 0) + b, \
         last_sent = greatest(last_sent, c) FROM unnest($1, $2, $3, $4) AS new (s, a, b, c) \
         WHERE partition = {partition} AND sid = s"
    );
    let rows = Vec::from_iter(counts);
    let columns = columns!(rows, |row|
        INT8_ARRAY: i64::from(row.0),
        INT8_ARRAY: row.1.sent as i64,
        INT8_ARRAY: row.1.failed as i64,
        INT8_ARRAY: row.1.last_sent as i64,
    );
    Ok(client.execute_typed(&add, &columns).await.map(drop)?)
}

/// Keeps as pending only what Redis relies on the archive for. The first copy brings the rest again, if Redis still has
/// it. Otherwise the archive has missed how it ended.
pub(crate) async fn reset(client: &Client, partition: u16, backlog: &Backlog) -> Result<()> {
    let Backlog { subscription, sid, last, parked, restoring } = backlog;
    let key = subscription_key(subscription);
    let parked = multirange(std::slice::from_ref(parked));
    let restoring = multirange(std::slice::from_ref(restoring));
    let reset = format!(
        "UPDATE deliveries SET status = 'skipped' FROM progress, unnest(pending - '{parked}' - '{restoring}') run \
         WHERE partition = {partition} AND sid = {sid} AND deliveries.subscription = {key} \
            AND number >= lower(run) AND number < upper(run) AND status = 'pending'; \
         INSERT INTO progress AS old (partition, sid, subscription, last, pending) \
         VALUES ({partition}, {sid}, {key}, {last}, '{parked}') ON CONFLICT (partition, sid) \
         DO UPDATE SET subscription = {key}, last = {last}, pending = old.pending * '{restoring}' + '{parked}'"
    );
    Ok(client.batch_execute(&reset).await?)
}

impl Archive {
    /// The highest sid whose delivery of an event it has; 0 if there is none. An event that was numbered in steps may
    /// list `deliveries` from steps that were never copied.
    pub async fn last_sid(&self, partition: u16, event: EventKey, deliveries: &[(u32, u64)]) -> Result<u32> {
        let select = format!(
            "SELECT coalesce(max(sid), 0) FROM unnest($1, $2) AS listed (sid, n) JOIN progress p USING (sid) \
             WHERE partition = {partition} \
             AND EXISTS (SELECT FROM deliveries WHERE subscription = p.subscription AND number = n AND event = $3)"
        );
        let work = async |client: &Client| {
            let sids = Vec::from_iter(deliveries.iter().map(|(sid, _)| i64::from(*sid)));
            let numbers = Vec::from_iter(deliveries.iter().map(|(_, number)| *number as i64));
            let key = &event.0[..];
            Ok(client
                .query_typed_one(
                    &select,
                    &[(&sids, Type::INT8_ARRAY), (&numbers, Type::INT8_ARRAY), (&key, Type::BYTEA)],
                )
                .await?)
        };
        Ok(self.pool.transaction(Work::Read, work).await?.get::<_, i64>(0) as u32)
    }

    /// Up to `most` runs of a subscription's pending numbers among these.
    pub async fn pending(&self, subscription: &str, numbers: RangeInclusive<u64>, most: usize) -> Result<Gaps> {
        let select = format!(
            "SELECT lower(run), upper(run) - 1 FROM progress, unnest(pending * '{}') run WHERE subscription = {} LIMIT {most}",
            multirange(&[numbers]),
            subscription_key(subscription)
        );
        let work = async |client: &Client| Ok(client.query_typed(&select, &[]).await?);
        Ok(read_runs(&self.pool.transaction(Work::Read, work).await?))
    }
}

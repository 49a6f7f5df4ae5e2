//! Copying journals. Rows and watermarks change in one transaction, so a repeat or a late writer adds nothing.

use crate::{
    Archive, Day, Error, Result, audit,
    journals::{self, Timed},
    pool::Work,
    purge, refused,
    rows::{attempts_json, columns, from_micros, responses_json, sql_time, subscription_key},
    usage,
};
use std::collections::BTreeMap;
use tallyhook_core::{
    archived::{Change, DeliveryRecord, Erasure, EventRecord, Journal},
    health::lock,
};
use tokio_postgres::{
    Client,
    types::{ToSql, Type},
};

const SUBSCRIPTIONS_KNOWN: usize = 200_000;
/// An event with a longer list of deliveries may have been copied before all of them were numbered.
const WIDE_EVENT_BYTES: usize = 4000;

#[derive(Debug, Default)]
pub struct Written {
    pub deliveries: u64,
    /// Why rows were put in the table `refused`.
    pub refusals: Vec<String>,
    /// Partitions that another Redis has taken over. Nothing of theirs was written.
    pub superseded: Vec<u16>,
}

type Column<'a> = (&'a (dyn ToSql + Sync), Type);

impl Archive {
    pub async fn write(&self, journals: &[Journal]) -> Result<Written> {
        let day = Day::of(journals.iter().map(|journal| journal.read_at).max().unwrap_or_default());
        let mut outcome = self.try_write(journals, day, false).await;
        if outcome.is_err() {
            *lock(&self.known) = Default::default();
        }
        if matches!(outcome, Err(Error::Refused(_))) {
            outcome = self.try_write(journals, day, true).await;
        }
        if matches!(outcome, Err(Error::Failed(_))) {
            // The copy's own error says more than one from this.
            let _ = self.end_abandoned_copies().await;
        }
        outcome
    }

    /// No timeout of PostgreSQL's ends a session whose client froze or was cut off halfway through sending a statement.
    async fn end_abandoned_copies(&self) -> Result<()> {
        const END: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
            WHERE state = 'active' AND wait_event = 'ClientRead' AND query_start < now() - interval '10 s' \
            AND datname = current_database() AND usename = session_user \
            AND application_name = current_setting('application_name') \
            AND pid IN (SELECT pid FROM pg_locks WHERE relation = 'watermarks'::regclass AND mode = 'RowShareLock')";
        self.pool.transaction(Work::Write, async |client: &Client| Ok(client.batch_execute(END).await?)).await
    }

    async fn try_write(&self, journals: &[Journal], day: Day, with_care: bool) -> Result<Written> {
        if lock(&self.known).day != Some(day) {
            self.make_days(day).await?;
        }
        let work = async |client: &Client| {
            let mut written = Written::default();
            let found = journals::find_news(client, self.pool.epoch(), journals).await?;
            let superseded = journals.iter().zip(&found).filter(|(_, news)| news.is_none());
            written.superseded = superseded.map(|(journal, _)| journal.partition).collect();
            let news = Vec::from_iter(found.into_iter().flatten());
            let changes = Vec::from_iter(news.iter().flat_map(|news| news.changes.iter().copied()));
            tokio::try_join!(
                biased;
                journals::move_watermarks(client, self.pool.epoch(), &news),
                journals::write_state(client, &news),
                usage::write(client, &changes)
            )?;
            let named = self.add_subscriptions(client, &changes).await?;
            if with_care {
                apply_with_care(client, day, &changes, &mut written.refusals).await?;
            } else {
                apply(client, day, &changes).await?;
            }
            written.deliveries = deliveries(&changes).count() as u64;
            Ok((written, named))
        };
        let (written, named) = self.pool.transaction(Work::Copy, work).await?;
        let mut known = lock(&self.known);
        if known.subscriptions.len() > SUBSCRIPTIONS_KNOWN {
            known.subscriptions.clear();
        }
        known.subscriptions.extend(named);
        Ok(written)
    }

    /// Returns the keys of those that this process had not met.
    async fn add_subscriptions(&self, client: &Client, changes: &[Timed<'_>]) -> Result<Vec<i64>> {
        let named = changes.iter().filter_map(|timed| match timed.change {
            Change::Delivery { tenant, subscription, .. } => Some((&**subscription, &**tenant)),
            _ => None,
        });
        let mut new: Vec<_> =
            BTreeMap::from_iter(named).into_iter().map(|(id, tenant)| (subscription_key(id), id, tenant)).collect();
        new.retain(|(key, ..)| !lock(&self.known).subscriptions.contains(key));
        let (keys, ids, tenants): (Vec<_>, Vec<_>, Vec<_>) = new.into_iter().collect();
        if !keys.is_empty() {
            let add = "INSERT INTO subscriptions SELECT * FROM unnest($1, $2, $3) ON CONFLICT (key) DO NOTHING";
            client
                .execute_typed(
                    add,
                    &[(&keys, Type::INT8_ARRAY), (&ids, Type::TEXT_ARRAY), (&tenants, Type::TEXT_ARRAY)],
                )
                .await?;
        }
        Ok(keys)
    }
}

/// Each with the time of its row, in microseconds.
fn deliveries<'a>(changes: &[Timed<'a>]) -> impl Iterator<Item = (u64, &'a str, &'a DeliveryRecord)> {
    changes.iter().filter_map(|timed| match timed.change {
        Change::Delivery { subscription, record, .. } => Some((timed.row_time, &**subscription, record)),
        _ => None,
    })
}

async fn apply(client: &Client, day: Day, changes: &[Timed<'_>]) -> Result<()> {
    let rows: Vec<_> = deliveries(changes).collect();
    let events = changes.iter().filter_map(|timed| match timed.change {
        Change::Delivery { record, .. } => record.event.as_deref(),
        Change::Event(record) => Some(record),
        _ => None,
    });
    // In the order of their keys, so that two writers cannot wait for each other.
    let events: Vec<_> = BTreeMap::from_iter(events.map(|record| (record.key.0, record))).into_values().collect();
    // In order, or the error may be that the transaction is aborted, and not why.
    tokio::try_join!(biased; add_events(client, day, &events), add_deliveries(client, day, &rows))?;
    // It may have been erased while this archive was detached, or since its backup.
    for event in events.iter().filter(|record| record.event.erased) {
        let its_own = rows.iter().filter(|(.., record)| record.event.as_ref().is_some_and(|own| own.key == event.key));
        let deliveries = its_own.map(|(_, subscription, record)| (subscription.to_string(), record.number)).collect();
        purge::erase(client, &Erasure { event: Some(event.key), deliveries, cancels: event.event.keeps_payload })
            .await?;
    }
    audit::write(client, changes).await?;
    for Timed { at, change, .. } in changes {
        purge::end(client, *at, change).await?;
    }
    Ok(())
}

/// Halves what is refused until it has the changes at fault, and sets those aside.
async fn apply_with_care(client: &Client, day: Day, changes: &[Timed<'_>], refusals: &mut Vec<String>) -> Result<()> {
    let mut left = vec![changes];
    while let Some(some) = left.pop() {
        client.batch_execute("SAVEPOINT part").await?;
        let reason = match apply(client, day, some).await {
            Err(Error::Refused(reason)) => reason,
            outcome => {
                outcome?;
                client.batch_execute("RELEASE part").await?;
                continue;
            }
        };
        client.batch_execute("ROLLBACK TO part; RELEASE part").await?;
        if let [Timed { change, .. }] = some {
            refused::keep(client, &reason, change).await?;
            refusals.push(reason);
        } else {
            let (first, second) = some.split_at(some.len() / 2);
            left.extend([second, first]);
        }
    }
    Ok(())
}

async fn add_events(client: &Client, day: Day, events: &[&EventRecord]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let add = format!(
        "INSERT INTO events (day, created_at, micros, erased, published_at, key, tenant, id, type, deliveries, payload, \
         traceparent, channels, media_type, canceled) \
         SELECT {day}, * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14) ON CONFLICT DO NOTHING"
    );
    let columns = columns!(events, |row|
        TIMESTAMPTZ_ARRAY: from_micros(row.event.position),
        INT2_ARRAY: (row.event.position - row.event.accepted_at.0 * 1000) as i16,
        BOOL_ARRAY: row.event.erased && !row.event.keeps_payload,
        TIMESTAMPTZ_ARRAY: sql_time(row.event.published_at),
        BYTEA_ARRAY: &row.key.0[..],
        TEXT_ARRAY: &*row.tenant,
        TEXT_ARRAY: &*row.event.id,
        TEXT_ARRAY: &*row.event.kind,
        BYTEA_ARRAY: &row.deliveries,
        BYTEA_ARRAY: &row.payload,
        TEXT_ARRAY: row.event.traceparent.as_deref(),
        TEXT_ARRAY: (!row.event.channels.is_empty()).then(|| row.event.channels.join(",")),
        TEXT_ARRAY: row.event.media_type.as_deref(),
        BOOL_ARRAY: row.event.canceled,
    );
    client.execute_typed(&add, &columns).await?;
    for wide in events.iter().filter(|event| event.deliveries.len() > WIDE_EVENT_BYTES) {
        let complete = "UPDATE events SET deliveries = $2 WHERE key = $1 AND length(deliveries) < length($2)";
        client.execute_typed(complete, &[(&&wide.key.0[..], Type::BYTEA), (&wide.deliveries, Type::BYTEA)]).await?;
    }
    Ok(())
}

async fn add_deliveries(client: &Client, day: Day, rows: &[(u64, &str, &DeliveryRecord)]) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let add = format!(
        "INSERT INTO deliveries SELECT a, b, c, d, {day}, e::status, f, g, h::json, i::json, j \
         FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) AS new (a, b, c, d, e, f, g, h, i, j)"
    );
    let keys: Vec<_> = rows.iter().map(|(_, subscription, _)| subscription_key(subscription)).collect();
    let times: Vec<_> = rows.iter().map(|(at, ..)| from_micros(*at)).collect();
    let [numbers, rest @ ..] = columns!(rows, |(.., record)|
        INT8_ARRAY: record.number as i64,
        TIMESTAMPTZ_ARRAY: sql_time(record.accepted_at),
        TEXT_ARRAY: record.status.name(),
        INT4_ARRAY: record.size as i32,
        BYTEA_ARRAY: record.event.as_ref().map(|event| &event.key.0[..]),
        TEXT_ARRAY: attempts_json(&record.attempts),
        TEXT_ARRAY: responses_json(&record.attempts),
        BOOL_ARRAY: record.is_replay,
    );
    let first: [Column<'_>; 3] = [(&keys, Type::INT8_ARRAY), numbers, (&times, Type::TIMESTAMPTZ_ARRAY)];
    client.execute_typed(&add, &[&first[..], &rest].concat()).await?;
    Ok(())
}

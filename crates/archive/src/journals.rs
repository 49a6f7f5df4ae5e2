//! Which of the journals' entries are new, and what they do to each partition's watermark and state.

use crate::{
    Result, facts,
    progress::{self, Advances},
    rows::{columns, from_micros, to_micros},
    uncounted::Uncounted,
};
use std::collections::HashMap;
use tallyhook_core::{
    Timestamp,
    archived::{Change, Journal},
};
use tokio_postgres::{Client, types::Type};

/// A change, with when it was journaled.
#[derive(Clone, Copy)]
pub(crate) struct Timed<'a> {
    pub at: Timestamp,
    /// In microseconds: the time of its row, if it makes one. It is later than that of any earlier copy, whatever
    /// Redis's clock has done.
    pub row_time: u64,
    pub change: &'a Change,
}

/// The part of a journal that lies beyond its watermark.
pub(crate) struct News<'a> {
    journal: &'a Journal,
    pub changes: Vec<Timed<'a>>,
    serial: u64,
    /// In microseconds.
    latest: u64,
    uncounted: Uncounted,
}

impl<'a> News<'a> {
    /// A delivery that several entries name gets one row.
    fn beyond(journal: &'a Journal, serial: u64, latest: u64, mut uncounted: Uncounted) -> Self {
        let entries = &journal.entries[journal.entries.partition_point(|entry| entry.serial <= serial)..];
        uncounted.follow(entries, &journal.later_usage);
        let mut news = Self { journal, changes: Vec::new(), serial, latest, uncounted };
        let mut places = HashMap::new();
        for entry in entries {
            news.serial = entry.serial;
            for change in &entry.changes {
                let mut timed = Timed { at: entry.at, row_time: (entry.at.0 * 1000).max(latest + 1), change };
                let mut place = news.changes.len();
                if let Change::Delivery { sid, record, settled_at, .. } = change {
                    timed.row_time = timed.row_time.max(settled_at.0 * 1000);
                    place = *places.entry((sid, record.number)).or_insert(place);
                }
                news.latest = news.latest.max(timed.row_time);
                if place == news.changes.len() {
                    news.changes.push(timed);
                }
            }
        }
        news
    }

    fn all(&self) -> impl DoubleEndedIterator<Item = &'a Change> {
        self.changes.iter().map(|timed| timed.change)
    }

    fn numbered(&self) -> u64 {
        self.all()
            .filter_map(|change| if let Change::Numbered(count) = change { Some(*count) } else { None })
            .max()
            .unwrap_or(0)
    }

    fn last_sid(&self) -> u32 {
        self.all().filter_map(|change| if let Change::Fact(fact) = change { fact.sid } else { None }).max().unwrap_or(0)
    }

    /// `None` if that stays as it was.
    fn is_whole(&self) -> Option<bool> {
        self.all().rev().find_map(|change| match change {
            Change::Seeding => Some(false),
            Change::Seeded => Some(true),
            _ => None,
        })
    }
}

/// Locks the journals' watermarks. A journal from a Redis that another has taken over from has no news at all.
pub(crate) async fn find_news<'a>(
    client: &Client,
    epoch: &str,
    journals: &'a [Journal],
) -> Result<Vec<Option<News<'a>>>> {
    const LOCK: &str = "SELECT partition, term, serial, at, uncounted FROM watermarks WHERE epoch = $1 AND partition = ANY ($2) \
        ORDER BY partition FOR UPDATE";
    let partitions = Vec::from_iter(journals.iter().map(|journal| journal.partition as i16));
    let rows = client.query_typed(LOCK, &[(&epoch, Type::TEXT), (&partitions, Type::INT2_ARRAY)]).await?;
    let news = |journal: &'a Journal| {
        let row = rows.iter().find(|row| row.get::<_, i16>(0) == journal.partition as i16)?;
        let is_holder = row.get::<_, i32>(1) <= journal.term as i32;
        let serial = row.get::<_, i64>(2) as u64;
        is_holder.then(|| News::beyond(journal, serial, to_micros(row.get(3)), Uncounted::from_text(row.get(4))))
    };
    Ok(journals.iter().map(news).collect())
}

pub(crate) async fn move_watermarks(client: &Client, epoch: &str, all: &[News<'_>]) -> Result<()> {
    const MOVE: &str = "UPDATE watermarks SET serial = s, at = t, term = new.term, written_term = new.term, seen_at = now(), \
            numbered = greatest(numbered, n), last_sid = greatest(last_sid, sid), whole = coalesce(w, whole), \
            in_doubt = in_doubt AND NOT opened, uncounted = u \
        FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) AS new (p, s, t, term, n, sid, w, opened, u) \
        WHERE epoch = $10 AND partition = p";
    let columns = columns!(all, |news|
        INT2_ARRAY: news.journal.partition as i16,
        INT8_ARRAY: news.serial as i64,
        TIMESTAMPTZ_ARRAY: from_micros(news.latest),
        INT4_ARRAY: news.journal.term as i32,
        INT8_ARRAY: news.numbered() as i64,
        INT8_ARRAY: i64::from(news.last_sid()),
        BOOL_ARRAY: news.is_whole(),
        BOOL_ARRAY: news.all().any(|change| matches!(change, Change::Opened)),
        TEXT_ARRAY: news.uncounted.to_text(),
    );
    client.execute_typed(MOVE, &[&columns[..], &[(&epoch, Type::TEXT)]].concat()).await?;
    Ok(())
}

/// Writes all that a rebuild needs, but for the rows of deliveries and events.
pub(crate) async fn write_state(client: &Client, all: &[News<'_>]) -> Result<()> {
    let mut advances = Advances::default();
    for news in all {
        let partition = news.journal.partition;
        for change in news.all() {
            advances.add(partition, change);
            if let Change::Backlog(backlog) = change {
                progress::reset(client, partition, backlog).await?;
            }
        }
    }
    advances.write(client).await?;
    for news in all {
        write_facts(client, news).await?;
    }
    Ok(())
}

async fn write_facts(client: &Client, news: &News<'_>) -> Result<()> {
    let partition = news.journal.partition;
    let mut new = Vec::new();
    for change in news.all() {
        match change {
            Change::Fact(fact) => new.push(fact),
            Change::Seeding => {
                new.clear();
                client.batch_execute(&format!("DELETE FROM facts WHERE partition = {partition}")).await?;
            }
            _ => {}
        }
    }
    facts::write(client, partition, &new).await?;
    if news.is_whole() == Some(true) {
        // These were deleted while this archive was detached, or since its backup.
        let forget = format!(
            "WITH gone AS (DELETE FROM progress WHERE partition = {partition} \
             AND sid NOT IN (SELECT sid FROM facts WHERE partition = {partition} AND key = 'state') RETURNING subscription) \
             UPDATE subscriptions SET deleted = true WHERE key IN (SELECT subscription FROM gone)"
        );
        client.batch_execute(&forget).await?;
    }
    Ok(())
}

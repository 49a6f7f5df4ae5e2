//! Which Redis holds each partition. One takes over from another only once that has gone quiet.

use crate::{Archive, Result, pool::Work, rows::timestamp};
use std::time::Duration;
use tallyhook_core::{Timestamp, recovery::Mark};
use tokio_postgres::{Client, Row, types::Type};

/// What the archive has of a partition. The default is nothing.
#[derive(Debug, Clone, Copy, Default)]
pub struct Watermark {
    /// With the term of the Redis that holds it.
    pub mark: Mark,
    /// The term and the time of its last entry.
    pub written_term: u32,
    pub at: Timestamp,
    /// It can be rebuilt.
    pub is_whole: bool,
    /// A recovery has called for holes, which have not all been copied.
    pub is_in_doubt: bool,
    /// A process has lately found its holder in use.
    pub is_held: bool,
}

/// Processes say each second that a holder is in use.
const QUIET: Duration = Duration::from_secs(3);

fn columns() -> String {
    format!(
        "partition, term, serial, numbered, last_sid, written_term, at, whole, in_doubt, \
         seen_at > now() - interval '{} ms' AS held",
        QUIET.as_millis()
    )
}

fn read_watermark(row: &Row) -> Watermark {
    let number = |name: &str| row.get::<_, i64>(name) as u64;
    let mark = Mark {
        term: row.get::<_, i32>("term") as u32,
        serial: number("serial"),
        archived: number("serial"),
        waived: 0,
        numbered: number("numbered"),
        last_sid: number("last_sid") as u32,
    };
    Watermark {
        mark,
        written_term: row.get::<_, i32>("written_term") as u32,
        at: timestamp(row.get("at")),
        is_whole: row.get("whole"),
        is_in_doubt: row.get("in_doubt"),
        is_held: row.get("held"),
    }
}

impl Archive {
    /// By partition.
    pub async fn watermarks(&self, partitions: u16) -> Result<Vec<Watermark>> {
        let select = format!("SELECT {} FROM watermarks WHERE epoch = $1", columns());
        let work = async |client: &Client| Ok(client.query_typed(&select, &[(&self.pool.epoch(), Type::TEXT)]).await?);
        let mut watermarks = vec![Watermark::default(); partitions.into()];
        for row in self.pool.transaction(Work::Recovery, work).await? {
            if let Some(place) = watermarks.get_mut(row.get::<_, i16>("partition") as usize) {
                *place = read_watermark(&row);
            }
        }
        Ok(watermarks)
    }

    /// Says that the Redis which has these partitions, each in this term, is in use.
    pub async fn keep_holding(&self, terms: &[(u16, u32)]) -> Result<()> {
        // A row that is locked is being written, which says the same.
        const KEEP: &str = "UPDATE watermarks SET seen_at = now() WHERE (epoch, partition) IN (
            SELECT epoch, partition FROM watermarks JOIN unnest($2, $3) AS own (p, t) ON partition = p AND term <= t
            WHERE epoch = $1 FOR UPDATE OF watermarks SKIP LOCKED)";
        let (partitions, terms): (Vec<_>, Vec<_>) = terms.iter().map(|(p, term)| (*p as i16, *term as i32)).unzip();
        let work = async |client: &Client| {
            client.batch_execute("SET LOCAL synchronous_commit = off").await?;
            let epoch = self.pool.epoch();
            client
                .execute_typed(
                    KEEP,
                    &[(&epoch, Type::TEXT), (&partitions, Type::INT2_ARRAY), (&terms, Type::INT4_ARRAY)],
                )
                .await?;
            Ok(())
        };
        self.pool.transaction(Work::Recovery, work).await
    }

    /// Gives a partition a new term, after which its former holder can write nothing. `None` if it is no longer as it
    /// was `found`, or is held.
    pub async fn take_over(
        &self,
        partition: u16,
        found: Watermark,
        term: u32,
        is_in_doubt: bool,
    ) -> Result<Option<Watermark>> {
        let Mark { term: found_term, serial, .. } = found.mark;
        let take = format!(
            "INSERT INTO watermarks AS old (epoch, partition, term, seen_at, in_doubt) \
             VALUES ($1, {partition}, {term}, now(), {is_in_doubt}) ON CONFLICT (epoch, partition) \
             DO UPDATE SET term = {term}, seen_at = now(), in_doubt = old.in_doubt OR {is_in_doubt} \
             WHERE old.term = {found_term} AND old.serial = {serial} AND old.seen_at <= now() - interval '{} ms' RETURNING {}",
            QUIET.as_millis(),
            columns()
        );
        let work =
            async |client: &Client| Ok(client.query_typed_opt(&take, &[(&self.pool.epoch(), Type::TEXT)]).await?);
        Ok(self.pool.transaction(Work::Recovery, work).await?.as_ref().map(read_watermark))
    }

    /// Readies a partition for its first copy, which goes on from the `serial` that has left its journal.
    pub async fn enrol(&self, partition: u16, partitions: u16, serial: u64) -> Result<()> {
        let enrol = format!(
            "WITH others AS (UPDATE watermarks SET whole = false WHERE epoch <> $1 AND whole) \
             INSERT INTO watermarks AS old (epoch, partition, partitions, serial) VALUES ($1, {partition}, {partitions}, {serial}) \
             ON CONFLICT (epoch, partition) DO UPDATE SET partitions = {partitions}, \
             serial = greatest(old.serial, {serial}), whole = old.whole AND old.serial >= {serial}"
        );
        let work =
            async |client: &Client| Ok(client.execute_typed(&enrol, &[(&self.pool.epoch(), Type::TEXT)]).await?);
        self.pool.transaction(Work::Recovery, work).await.map(drop)
    }

    /// From now on, nothing is rebuilt from it.
    pub async fn retire(&self) -> Result<()> {
        let work = async |client: &Client| Ok(client.batch_execute("UPDATE watermarks SET whole = false").await?);
        self.pool.transaction(Work::Recovery, work).await
    }
}

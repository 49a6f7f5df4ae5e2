//! Dropping a day after its retention. What is still pending on it is first carried forward to today. Any number of
//! processes may do this at once, and each may be cut short at any point.

use crate::{
    Archive, Day, Error, Result,
    days::{TABLES, blocks_of},
    pool::Work,
    read::IS_LATEST,
    rows::columns,
    schema,
};
use tokio_postgres::Client;

/// Holds for the row `d` if it is pending, unless Redis is known to have forgotten it.
const IS_WANTED: &str = "d.status = 'pending' AND ( \
    EXISTS (SELECT FROM progress p WHERE p.subscription = d.subscription AND d.number <@ p.pending) \
    OR (SELECT count(*) FILTER (WHERE whole) < greatest(1, max(partitions) FILTER (WHERE whole)) FROM watermarks))";
/// Copying and reading queue up behind a statement that waits for a lock, so it soon gives up.
const IMPATIENT: &str = "SET LOCAL lock_timeout = '500ms'";
/// One step of carrying goes through no more than these.
const STEP_BLOCKS: i64 = 256;
const STEP_ROWS: usize = 1000;
const STEP_BYTES: usize = 8 << 20;

impl Archive {
    /// Returns each subscription that will lose history with a day, and the highest number that it will.
    pub async fn note_losses(&self, day: Day) -> Result<Vec<(String, u64)>> {
        let losses = format!(
            "SELECT id, number, key FROM subscriptions, LATERAL (SELECT number FROM deliveries d
                WHERE day = {day} AND subscription = key AND NOT ({IS_WANTED}) AND {IS_LATEST}
                ORDER BY number DESC LIMIT 1) highest"
        );
        let find = async |client: &Client| Ok(client.query_typed(&losses, &[]).await?);
        let rows = self.pool.transaction(Work::Upkeep, find).await?;
        // On its own, since copying waits for these rows.
        let note = async |client: &Client| {
            let columns = columns!(rows, |row| INT8_ARRAY: row.get::<_, i64>(2), INT8_ARRAY: row.get::<_, i64>(1),);
            let note = "UPDATE progress SET expired = n FROM unnest($1, $2) AS lost (key, n) \
                WHERE subscription = key AND expired < n";
            Ok(client.execute_typed(note, &columns).await?)
        };
        match self.pool.transaction(Work::Write, note).await {
            // Redis is told too, and only dropping the day can make room.
            Ok(_) | Err(Error::DiskFull(_)) => {
                Ok(rows.iter().map(|row| (row.get(0), row.get::<_, i64>(1) as u64)).collect())
            }
            Err(error) => Err(error),
        }
    }

    /// False if another process has just dropped it.
    pub async fn drop_day(&self, day: Day, today: Day) -> Result<bool> {
        match self.carry(day, today).await {
            Err(Error::DiskFull(_)) => {
                self.shrink(day).await?;
                self.carry(day, today).await?;
            }
            outcome => outcome?,
        }
        let mut was_there = false;
        for name in TABLES.map(|table| day.partition_of(table)) {
            let work = async |client: &Client| {
                schema::lock(client).await?;
                let is_there = blocks_of(client, &name).await?.is_some();
                client.batch_execute(&format!("{IMPATIENT}; DROP TABLE IF EXISTS {name}")).await?;
                Ok(is_there)
            };
            was_there = self.pool.transaction(Work::Upkeep, work).await?;
        }
        let forget = "DELETE FROM erased e WHERE NOT EXISTS ( \
            SELECT FROM deliveries d WHERE d.subscription = e.subscription AND d.number = e.number)";
        self.pool.transaction(Work::Upkeep, async |client: &Client| Ok(client.batch_execute(forget).await?)).await?;
        Ok(was_there)
    }

    async fn carry(&self, day: Day, today: Day) -> Result<()> {
        let table = day.partition_of("deliveries");
        let find = format!("SELECT FROM deliveries d WHERE day = {day} AND {IS_WANTED} AND {IS_LATEST} LIMIT 1");
        let blocks_to_search = async |client: &Client| match client.query_typed_opt(&find, &[]).await? {
            Some(_) => blocks_of(client, &table).await,
            None => Ok(None),
        };
        // A row that is changed meanwhile may move to a block that has been passed.
        while let Some(blocks) = self.pool.transaction(Work::Upkeep, blocks_to_search).await? {
            self.make_days(today).await?;
            for first in (0..blocks).step_by(STEP_BLOCKS as usize) {
                let mut reached = Some(format!("({first},0)"));
                while let Some(after) = reached {
                    reached = self.carry_step(day, today, &after, first + STEP_BLOCKS).await?;
                }
            }
        }
        Ok(())
    }

    /// Carries some of the rows that lie `after` a place and before the block `end`. Returns the place of the last.
    async fn carry_step(&self, day: Day, today: Day, after: &str, end: i64) -> Result<Option<String>> {
        let carry = format!(
            "WITH some_rows AS MATERIALIZED (
                SELECT * FROM (
                    SELECT ctid AS place, d.*, sum(size) OVER (ORDER BY ctid) - size AS bytes_before FROM deliveries d
                    WHERE day = {day} AND ctid > '{after}' AND ctid < '({end},0)' AND {IS_WANTED}
                    ORDER BY ctid LIMIT {STEP_ROWS}) first
                WHERE bytes_before < {STEP_BYTES}),
             carried AS (
                INSERT INTO deliveries (subscription, number, at, created_at, day, status, size, event, is_replay)
                SELECT subscription, number, at, created_at, {today}, status, size, event, is_replay
                FROM some_rows d WHERE {IS_LATEST} RETURNING event),
             their_events AS (
                INSERT INTO events SELECT created_at, {today}, micros, erased, published_at, key, tenant, id, type,
                    deliveries, payload, traceparent, channels, media_type, canceled
                FROM events WHERE day = {day} AND key = ANY (ARRAY (SELECT event FROM carried)) ON CONFLICT DO NOTHING)
             SELECT max(place)::text FROM some_rows"
        );
        let work = async |client: &Client| {
            client.batch_execute("SET LOCAL enable_seqscan = off").await?;
            schema::exclude_erasures(client).await?;
            client.batch_execute(IMPATIENT).await?;
            Ok(client.query_typed_one(&carry, &[]).await?.get(0))
        };
        self.pool.transaction(Work::Write, work).await
    }

    /// For a disk with no room to carry anything: gives back what the rest of the day takes.
    async fn shrink(&self, day: Day) -> Result<()> {
        let [deliveries, events] = TABLES.map(|table| day.partition_of(table));
        let delete = format!(
            "DELETE FROM {deliveries} d WHERE NOT ({IS_WANTED} AND {IS_LATEST}); \
             DELETE FROM {events} WHERE NOT EXISTS (SELECT FROM {deliveries} WHERE event = key)"
        );
        self.rewrite(day, &delete).await?;
        // Only the end of a table's file is given back, so its rows are put again in the room at its start.
        let put_again = |table: &String| {
            format!("WITH moved AS (DELETE FROM {table} RETURNING *) INSERT INTO {table} SELECT * FROM moved")
        };
        self.rewrite(day, &[&deliveries, &events].map(put_again).join("; ")).await
    }

    async fn rewrite(&self, day: Day, statements: &str) -> Result<()> {
        let work = async |client: &Client| {
            schema::exclude_erasures(client).await?;
            Ok(client.batch_execute(statements).await?)
        };
        self.pool.transaction(Work::Upkeep, work).await?;
        let tables = TABLES.map(|table| format!("{}.{}", self.pool.schema(), day.partition_of(table)));
        let vacuum = format!("VACUUM (INDEX_CLEANUP ON) {}", tables.join(", "));
        self.pool.with(Work::Upkeep, async |client: &Client| Ok(client.batch_execute(&vacuum).await?)).await
    }
}

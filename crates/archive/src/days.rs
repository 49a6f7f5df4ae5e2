//! The tables' daily partitions: making them ahead, and dropping them after their retention.

use crate::{Archive, Result, pool::Work, read::IS_LATEST, rows::columns, schema};
use std::fmt;
use tallyhook_core::{Span, Timestamp, health::lock};
use tokio_postgres::Client;

const DAY: Span = Span::hours(24);
/// In the order in which they are dropped, so that no delivery is ever without its event.
const TABLES: [&str; 2] = ["deliveries", "events"];

/// Holds for the pending row `d` unless Redis is known to have forgotten it.
const IS_WANTED: &str = "(EXISTS (SELECT FROM progress p WHERE p.subscription = d.subscription AND d.number <@ p.pending) \
    OR (SELECT count(*) FILTER (WHERE whole) < greatest(1, max(partitions) FILTER (WHERE whole)) FROM watermarks))";

/// Days since 1970, in UTC. It prints as SQL.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Day(pub(crate) i32);

impl Day {
    pub fn of(time: Timestamp) -> Self {
        Self((time.0 / DAY.0) as i32)
    }

    pub fn start(self) -> Timestamp {
        Timestamp(self.0 as u64 * DAY.0)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    fn partition_of(self, table: &str) -> String {
        format!("{table}_{}", self.start().civil().format("%Y%m%d"))
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DATE '{}'", self.start().civil().format("%Y-%m-%d"))
    }
}

/// How much the archive holds.
pub struct Extent {
    /// Oldest first.
    pub days: Vec<Day>,
    /// Of its tables and their indexes.
    pub bytes: u64,
}

/// Whether a table is a partition, and if so whether it has been left half detached. `None` if there is no such table.
async fn state_of(client: &Client, name: &str) -> Result<Option<Option<bool>>> {
    let select = format!(
        "SELECT inhdetachpending FROM pg_class LEFT JOIN pg_inherits ON inhrelid = oid \
         WHERE relname = '{name}' AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema)"
    );
    Ok(client.query_typed_opt(&select, &[]).await?.map(|row| row.get(0)))
}

impl Archive {
    /// Makes that day's partitions, and the next's.
    pub async fn make_days(&self, today: Day) -> Result<()> {
        let work = async |client: &Client| {
            for (day, table) in [today, today.next()].map(|day| TABLES.map(|table| (day, table))).concat() {
                let name = day.partition_of(table);
                let next = day.next();
                if state_of(client, &name).await?.is_some() {
                    continue;
                }
                schema::lock(client).await?;
                if state_of(client, &name).await?.is_none() {
                    // Attaching a table holds up no reader, where creating a partition would.
                    let create = format!("CREATE TABLE {name} (LIKE {table} INCLUDING STORAGE INCLUDING CONSTRAINTS)");
                    let attach =
                        format!("ALTER TABLE {table} ATTACH PARTITION {name} FOR VALUES FROM ({day}) TO ({next})");
                    client.batch_execute(&format!("{create}; {attach}")).await?;
                }
            }
            Ok(())
        };
        self.pool.transaction(Work::Write, work).await?;
        lock(&self.known).day = Some(today);
        Ok(())
    }

    pub async fn extent(&self) -> Result<Extent> {
        const TABLES: &str = "SELECT CASE WHEN relname ~ '^events_[0-9]{8}$' \
            THEN to_date(right(relname, 8), 'YYYYMMDD') - DATE 'epoch' END, coalesce(pg_total_relation_size(oid), 0) \
            FROM pg_class WHERE relkind = 'r' \
            AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema) ORDER BY 1";
        let rows = self
            .pool
            .transaction(Work::Read, async |client: &Client| Ok(client.query_typed(TABLES, &[]).await?))
            .await?;
        let days = rows.iter().filter_map(|row| row.get::<_, Option<i32>>(0).map(Day)).collect();
        Ok(Extent { days, bytes: rows.iter().map(|row| row.get::<_, i64>(1) as u64).sum() })
    }

    /// Copies to `today` what is still pending on a day that is to be dropped. Returns each subscription that will lose
    /// history, with the highest number that it will.
    pub async fn close_day(&self, day: Day, today: Day) -> Result<Vec<(String, u64)>> {
        let carry = format!(
            "WITH carried AS (
                INSERT INTO deliveries SELECT subscription, number, at, created_at, {today}, status, size, event
                FROM deliveries d WHERE day = {day} AND status = 'pending' AND {IS_LATEST} AND {IS_WANTED}
                RETURNING event)
             INSERT INTO events SELECT created_at, {today}, micros, erased, published_at, key, tenant, id, type,
                deliveries, payload, traceparent, channels, media_type
             FROM events WHERE day = {day} AND key IN (SELECT event FROM carried) ON CONFLICT DO NOTHING"
        );
        let losses = format!(
            "SELECT id, number, key FROM subscriptions, LATERAL (SELECT number FROM deliveries d
                WHERE day = {day} AND subscription = key AND {IS_LATEST} ORDER BY number DESC LIMIT 1) highest"
        );
        self.make_days(today).await?;
        let work = async |client: &Client| {
            schema::lock(client).await?;
            client.batch_execute(&carry).await?;
            Ok(client.query_typed(&losses, &[]).await?)
        };
        let rows = self.pool.transaction(Work::Upkeep, work).await?;
        // On its own, since copying waits for these rows.
        let note = async |client: &Client| {
            let columns = columns!(rows, |row| INT8_ARRAY: row.get::<_, i64>(2), INT8_ARRAY: row.get::<_, i64>(1),);
            let note = "UPDATE progress SET expired = greatest(expired, n) FROM unnest($1, $2) AS lost (key, n) \
                WHERE subscription = key";
            Ok(client.execute_typed(note, &columns).await?)
        };
        self.pool.transaction(Work::Write, note).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get::<_, i64>(1) as u64)).collect())
    }

    /// It can be cut short at any point, and run again.
    pub async fn drop_day(&self, day: Day) -> Result<()> {
        let schema = self.pool.schema();
        for table in TABLES {
            let name = day.partition_of(table);
            let state =
                self.pool.transaction(Work::Read, async |client: &Client| state_of(client, &name).await).await?;
            // Outside a transaction, as detaching without a lock on the whole table requires.
            let work = async |client: &Client| {
                if let Some(half_detached) = state.flatten() {
                    let how = if half_detached { "FINALIZE" } else { "CONCURRENTLY" };
                    client
                        .batch_execute(&format!("ALTER TABLE {schema}.{table} DETACH PARTITION {schema}.{name} {how}"))
                        .await?;
                }
                Ok(client.batch_execute(&format!("DROP TABLE IF EXISTS {schema}.{name}")).await?)
            };
            self.pool.with(Work::Upkeep, work).await?;
        }
        Ok(())
    }
}

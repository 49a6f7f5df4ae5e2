//! The tables' daily partitions.

use crate::{Archive, Result, pool::Work, schema};
use std::fmt;
use tallyhook_core::{Span, Timestamp, health::lock};
use tokio_postgres::{Client, types::Type};

const DAY: Span = Span::hours(24);
/// In the order in which they are dropped, so that no delivery is ever without its event.
pub(crate) const TABLES: [&str; 2] = ["deliveries", "events"];
const IS_IN_SCHEMA: &str = "relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = current_schema)";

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

    pub(crate) fn partition_of(self, table: &str) -> String {
        format!("{table}_{}", self.start().civil().format("%Y%m%d"))
    }

    /// Attaching a table holds up no reader, where creating a partition would.
    pub(crate) fn creation_of(self, table: &str) -> String {
        let name = self.partition_of(table);
        format!(
            "CREATE TABLE {name} (LIKE {table} INCLUDING STORAGE INCLUDING CONSTRAINTS); \
             ALTER TABLE {table} ATTACH PARTITION {name} FOR VALUES FROM ({self}) TO ({})",
            self.next()
        )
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

/// How many blocks a table has. `None` if there is no such table.
pub(crate) async fn blocks_of(client: &Client, name: &str) -> Result<Option<i64>> {
    let select = format!(
        "SELECT pg_relation_size(oid) / current_setting('block_size')::int FROM pg_class \
         WHERE relname = '{name}' AND {IS_IN_SCHEMA}"
    );
    Ok(client.query_typed_opt(&select, &[]).await?.and_then(|row| row.get(0)))
}

async fn exists(client: &Client, name: &str) -> Result<bool> {
    let select = format!("SELECT FROM pg_class WHERE relname = '{name}' AND {IS_IN_SCHEMA}");
    Ok(client.query_typed_opt(&select, &[]).await?.is_some())
}

/// A table that is published for replication takes no change to a row without a replica identity. Giving one locks the
/// table, so all but the `new` get theirs only once they may need it.
async fn identify_rows(client: &Client, new: &[String]) -> Result<()> {
    let select = format!(
        "SELECT format('ALTER TABLE %I REPLICA IDENTITY %s', relname, coalesce(( \
            SELECT 'USING INDEX ' || indexrelid::regclass FROM pg_index WHERE indrelid = c.oid AND indisunique LIMIT 1), 'FULL')) \
         FROM pg_class c WHERE {IS_IN_SCHEMA} AND relispartition AND relkind = 'r' AND relreplident = 'd' \
            AND (relname::text = ANY ($1) OR EXISTS (SELECT FROM pg_publication))"
    );
    for row in client.query_typed(&select, &[(&new, Type::TEXT_ARRAY)]).await? {
        client.batch_execute(row.get(0)).await?;
    }
    Ok(())
}

impl Archive {
    /// Makes that day's partitions, and the next's.
    pub async fn make_days(&self, today: Day) -> Result<()> {
        let work = async |client: &Client| {
            let mut new = Vec::new();
            for (day, table) in [today, today.next()].map(|day| TABLES.map(|table| (day, table))).concat() {
                let name = day.partition_of(table);
                if exists(client, &name).await? {
                    continue;
                }
                schema::lock(client).await?;
                if !exists(client, &name).await? {
                    client.batch_execute(&day.creation_of(table)).await?;
                    new.push(name);
                }
            }
            identify_rows(client, &new).await
        };
        self.pool.transaction(Work::Write, work).await?;
        lock(&self.known).day = Some(today);
        Ok(())
    }

    pub async fn extent(&self) -> Result<Extent> {
        let select = format!(
            "SELECT CASE WHEN relname ~ '^events_[0-9]{{8}}$' THEN to_date(right(relname, 8), 'YYYYMMDD') - DATE 'epoch' END, \
             coalesce(pg_total_relation_size(oid), 0) FROM pg_class WHERE relkind = 'r' AND {IS_IN_SCHEMA} ORDER BY 1"
        );
        let work = async |client: &Client| Ok(client.query_typed(&select, &[]).await?);
        let rows = self.pool.transaction(Work::Read, work).await?;
        let days = rows.iter().filter_map(|row| row.get::<_, Option<i32>>(0).map(Day)).collect();
        Ok(Extent { days, bytes: rows.iter().map(|row| row.get::<_, i64>(1) as u64).sum() })
    }
}

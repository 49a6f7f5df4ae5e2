//! Takes rows out of an application's outbox table. A batch is one transaction, which holds a lock and deletes the rows,
//! and commits only once they are safe elsewhere. So no row can be sent by a user who may not delete it.

use crate::{Address, Error, OutboxTable, Result, address::Connection, error::Setting, outbox_table::LARGEST_PAYLOAD};
use std::time::Duration;
use tallyhook_core::{
    Span,
    event::{OutboxRow, UNREADABLE},
};
use tokio_postgres::{Client, Row, SimpleQueryMessage, error::SqlState};

const MOST_ROWS: usize = 1000;
/// A batch ends with the row that reaches this.
const MOST_BYTES: usize = 2 << 20;
const ANSWER_WITHIN: Duration = Duration::from_secs(11);
/// The first half of the lock's key; the table's oid is the second.
const LOCK_CLASS: i32 = 0x7461_6c6c;

/// For every statement. The table's size swings too fast for the planner's statistics, so it is told to follow the index.
/// A row-level policy would hide rows in silence, so it is made to fail the statement instead.
const SETTINGS: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off; \
    SET LOCAL statement_timeout = '10s'; SET LOCAL row_security = off";
/// A process that freezes must lose the lock, be it between statements or in the middle of a reply.
const LET_GO: &str = "SET LOCAL idle_in_transaction_session_timeout = '6s'; SET LOCAL tcp_user_timeout = '6s'";
/// In milliseconds. An infinite time cannot be subtracted.
const AGE: &str = "floor(extract(epoch FROM \
    statement_timestamp() - least(greatest(inserted_at, 'epoch'), statement_timestamp())) * 1000)::int8";
/// A message lists channels with commas between, so a name that would not come out of that unchanged is made invalid.
const CHANNELS: &str = "CASE WHEN channels IS NOT NULL THEN array_to_string(ARRAY( \
    SELECT regexp_replace(name::text, '^$|[,[:space:]]', '?', 'g') FROM unnest(channels) AS name), ',') END";

#[derive(Clone)]
pub struct OutboxConfig {
    pub address: Address,
    pub table: OutboxTable,
}

pub struct Outbox {
    config: OutboxConfig,
    /// Between uses. Whoever fails while using it drops it, which rolls back.
    connection: Option<Connection>,
}

/// Rows that go back into the table unless this is committed.
pub struct Taken<'a> {
    /// In their order.
    pub rows: Vec<OutboxRow>,
    /// More may be waiting.
    pub is_full: bool,
    outbox: &'a mut Outbox,
    connection: Connection,
}

fn explain(error: tokio_postgres::Error) -> Error {
    let advice = match error.code() {
        Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_COLUMN) => {
            "Create the table as `tallyhook outbox schema` prints it, or name it in TALLYHOOK_OUTBOX_TABLE"
        }
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            "Grant SELECT and DELETE on the table to the user in TALLYHOOK_OUTBOX_URL, with no row-level security"
        }
        Some(&SqlState::QUERY_CANCELED) => "Look for a transaction that has locked the table or its first rows",
        Some(&SqlState::READ_ONLY_SQL_TRANSACTION) => "Point TALLYHOOK_OUTBOX_URL at the primary",
        _ => return Error::of(error, Setting::Outbox),
    };
    let message = error.as_db_error().map_or("", |answer| answer.message());
    Error::Unfit(format!("PostgreSQL says: {message}. {advice}"))
}

async fn answer<T>(request: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
    tokio::time::timeout(ANSWER_WITHIN, request).await.map_err(|_| Error::timeout())?.map_err(explain)
}

/// The first value that some statements select.
async fn first_value(client: &Client, statements: &str) -> Result<Option<String>> {
    let value = |message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    };
    Ok(answer(client.simple_query(statements)).await?.into_iter().find_map(value))
}

/// Which rows to take, and how.
#[derive(Clone, Copy)]
struct Batch {
    most_rows: usize,
    /// Whether PostgreSQL converts their text to UTF-8. If not, what is no UTF-8 already gets the row rejected.
    converts: bool,
}

impl Batch {
    /// Narrows the search for a row that cannot be converted.
    fn narrower(self) -> Self {
        Self { most_rows: self.most_rows.div_ceil(2), converts: self.most_rows > 1 }
    }

    /// Selects text as bytes, since a database in SQL_ASCII may hold some that would fail the whole statement as UTF-8.
    fn as_bytes(self, text: &str) -> String {
        let encoding = match self.converts {
            true => "(CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END)::name",
            false => "getdatabaseencoding()",
        };
        format!("convert_to(coalesce({text}, ''), {encoding})")
    }
}

fn deletion(table: &OutboxTable, batch: Batch) -> String {
    // A text is cut only where it is already too long to be valid.
    let texts = [
        "left(coalesce(tenant::text, 'default'), 300)",
        "left(type::text, 300)",
        "left(coalesce(nullif(id::text, ''), 'evt_' || replace(uid::text, '-', '')), 300)",
        &format!("left({CHANNELS}, 2000)"),
        "left(traceparent::text, 100)",
        "payload::text",
    ];
    let texts = texts.map(|text| batch.as_bytes(text)).join(", ");
    let most_rows = batch.most_rows;
    format!(
        "WITH sized AS (SELECT position, coalesce(octet_length(payload::text), 0) AS size FROM {table}), \
         next AS (SELECT position, sum(size) OVER (ORDER BY position) - size AS bytes_before FROM sized \
                  WHERE size <= {LARGEST_PAYLOAD} ORDER BY position LIMIT {most_rows}) \
         DELETE FROM {table} WHERE position = ANY (ARRAY(SELECT position FROM next WHERE bytes_before < {MOST_BYTES})) \
         RETURNING position::int8, {AGE}, {texts}"
    )
}

/// Deletes the first rows, in a transaction that has the savepoint `batch`. Also returns how many it asked for.
async fn delete(client: &Client, table: &OutboxTable) -> Result<(Vec<Row>, usize), tokio_postgres::Error> {
    let mut batch = Batch { most_rows: MOST_ROWS, converts: true };
    loop {
        match client.query_typed(&deletion(table, batch), &[]).await {
            Err(error) if batch.converts && error.code() == Some(&SqlState::UNTRANSLATABLE_CHARACTER) => {
                client.batch_execute("ROLLBACK TO batch").await?;
                batch = batch.narrower();
            }
            outcome => return Ok((outcome?, batch.most_rows)),
        }
    }
}

fn read_row(row: &Row) -> OutboxRow {
    let text = |column: usize| match std::str::from_utf8(row.get(column)) {
        Ok(text) => text.to_owned(),
        Err(_) => String::from_utf8_lossy(row.get(column)).replace('\u{fffd}', &UNREADABLE.to_string()),
    };
    OutboxRow {
        age: Span(row.get::<_, i64>(1) as u64),
        tenant: text(2),
        kind: text(3),
        id: text(4),
        channels: text(5),
        traceparent: text(6),
        payload: row.get(7),
    }
}

impl Outbox {
    /// Connects only when it is used.
    pub fn new(config: OutboxConfig) -> Self {
        Self { config, connection: None }
    }

    async fn connection(&mut self) -> Result<Connection> {
        if let Some(connection) = self.connection.take().filter(|connection| !connection.client.is_closed()) {
            return Ok(connection);
        }
        let connection = self.config.address.connect().await?;
        match first_value(&connection.client, &self.config.table.faults()).await? {
            Some(fault) => Err(Error::Unfit(format!("It differs from `tallyhook outbox schema`: {fault}"))),
            None => Ok(connection),
        }
    }

    /// How long the first row has waited. `None` if the table is empty.
    pub async fn oldest(&mut self) -> Result<Option<Span>> {
        let connection = self.connection().await?;
        let query = format!("{SETTINGS}; SELECT {AGE} FROM {} ORDER BY position LIMIT 1", self.config.table);
        let age = first_value(&connection.client, &query).await?;
        self.connection = Some(connection);
        Ok(age.map(|age| Span(age.parse().unwrap_or_default())))
    }

    /// How many rows wait, up to `most`.
    pub async fn count(&mut self, most: u64) -> Result<u64> {
        let connection = self.connection().await?;
        let query = format!("{SETTINGS}; SELECT count(*) FROM (SELECT FROM {} LIMIT {most}) first", self.config.table);
        let count = first_value(&connection.client, &query).await?;
        self.connection = Some(connection);
        Ok(count.and_then(|count| count.parse().ok()).unwrap_or_default())
    }

    /// The first rows. `None` while another process has a batch.
    pub async fn take(&mut self) -> Result<Option<Taken<'_>>> {
        let connection = self.connection().await?;
        let client = &connection.client;
        let table = &self.config.table;
        let lock = format!("SELECT pg_try_advisory_xact_lock({LOCK_CLASS}, '{table}'::regclass::oid::int4)");
        let begin = format!("BEGIN ISOLATION LEVEL READ COMMITTED; {SETTINGS}; {LET_GO}; {lock}; SAVEPOINT batch");
        if first_value(client, &begin).await?.as_deref() != Some("t") {
            answer(client.batch_execute("ROLLBACK")).await?;
            self.connection = Some(connection);
            return Ok(None);
        }
        let (mut found, most_rows) = answer(delete(client, table)).await?;
        found.sort_unstable_by_key(|row| row.get::<_, i64>(0));
        let rows = Vec::from_iter(found.iter().map(read_row));
        let bytes: usize = rows.iter().map(|row| row.payload.len()).sum();
        let is_full = rows.len() >= most_rows || bytes >= MOST_BYTES;
        Ok(Some(Taken { rows, is_full, outbox: self, connection }))
    }

    /// Fails as `take` would, but takes nothing.
    pub async fn check(&mut self) -> Result<()> {
        let connection = self.connection().await?;
        let deletion = deletion(&self.config.table, Batch { most_rows: 0, converts: true });
        let rehearsal = format!("BEGIN; {SETTINGS}; {LET_GO}; {deletion}; ROLLBACK");
        answer(connection.client.batch_execute(&rehearsal)).await?;
        self.connection = Some(connection);
        Ok(())
    }
}

impl Taken<'_> {
    /// After an error, the rows may be gone or not.
    pub async fn commit(self) -> Result<()> {
        answer(self.connection.client.batch_execute("COMMIT")).await?;
        self.outbox.connection = Some(self.connection);
        Ok(())
    }
}

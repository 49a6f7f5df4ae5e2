//! Connections, and the transaction that all work runs in.

use crate::{Config, Error, Result, address::Connection, schema};
use std::{
    sync::{Arc, Mutex},
    time::Duration,
};
use tallyhook_core::health::lock;
use tokio::sync::Semaphore;
use tokio_postgres::{Client, SimpleQueryMessage};

const MOST_READERS: usize = 8;
const PROBE_EVERY: Duration = Duration::from_millis(250);
/// How much longer than a statement may take we wait for the server to say so.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    /// Someone is waiting for it.
    Read,
    Write,
    /// It may go through a whole day's rows.
    Upkeep,
    /// It looks at the watermarks itself, so it runs even on a server that is behind.
    Recovery,
}

/// How far the archive is known to have got.
pub struct Expectation {
    /// That of the data in Redis.
    pub epoch: String,
    /// By partition, the last serial that it has confirmed.
    pub serials: Box<dyn Fn() -> Vec<u64> + Send + Sync>,
}

impl Work {
    fn limit(self) -> Duration {
        Duration::from_secs(match self {
            Self::Read => 4,
            Self::Write | Self::Recovery => 20,
            Self::Upkeep => 3600,
        })
    }

    fn settings(self) -> &'static str {
        match self {
            // Today's table is always larger than the planner believes, so it is told to follow the indexes.
            Self::Read => {
                "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off"
            }
            // A process that freezes must not keep its locks.
            Self::Write | Self::Upkeep | Self::Recovery => {
                "SET LOCAL synchronous_commit = on; SET LOCAL idle_in_transaction_session_timeout = '10s'"
            }
        }
    }
}

pub(crate) struct Pool {
    config: Config,
    id: Mutex<String>,
    expected: Expectation,
    idle: Mutex<Vec<Connection>>,
    readers: Semaphore,
    /// While the server is away, calls fail at once with this, and a probe waits for it in the background.
    outage: Mutex<Option<Error>>,
}

impl Pool {
    pub fn new(config: Config, id: &str, expected: Expectation) -> Self {
        let readers = Semaphore::new(MOST_READERS);
        Self { config, id: Mutex::new(id.into()), expected, idle: Mutex::default(), readers, outage: Mutex::default() }
    }

    pub fn id(&self) -> String {
        lock(&self.id).clone()
    }

    pub fn change_id(&self, id: &str) {
        *lock(&self.id) = id.into();
    }

    pub fn address(&self) -> &str {
        self.config.address.label()
    }

    pub fn epoch(&self) -> &str {
        &self.expected.epoch
    }

    pub fn check_outage(&self) -> Result<()> {
        lock(&self.outage).clone().map_or(Ok(()), Err)
    }

    /// A query that finds the partitions in which the server is behind. A pooler may give each transaction another
    /// server, so each asks.
    fn find_behind(&self) -> String {
        let serials = Vec::from_iter((self.expected.serials)().iter().map(u64::to_string)).join(",");
        let epoch = self.epoch().replace('\'', "''");
        format!(
            "SELECT place FROM unnest('{{{serials}}}'::int8[]) WITH ORDINALITY AS expected (confirmed, place) \
             LEFT JOIN watermarks ON epoch = '{epoch}' AND partition = place - 1 WHERE coalesce(serial, 0) < confirmed"
        )
    }

    pub fn schema(&self) -> String {
        schema::name(&self.config)
    }

    async fn connect(&self) -> Result<Connection> {
        let connection = self.config.address.connect().await?;
        schema::check_identity(&connection.client, &self.config, &self.id()).await.map(|()| connection)
    }

    /// Runs `work` on a connection, which is closed after any error.
    pub async fn with<T>(self: &Arc<Self>, kind: Work, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        self.check_outage()?;
        let waited = tokio::time::timeout(kind.limit(), self.readers.acquire_many((kind == Work::Read).into())).await;
        let _turn = waited.map_err(|_| Error::Failed("too many reads are waiting".into()))?;
        let idle = std::iter::from_fn(|| lock(&self.idle).pop()).find(|connection| !connection.client.is_closed());
        let run = async {
            let connection = match idle {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let value = work(&connection.client).await?;
            lock(&self.idle).push(connection);
            Ok(value)
        };
        let outcome = tokio::time::timeout(kind.limit() + GRACE, run).await.unwrap_or(Err(Error::timeout()));
        if let Err(error @ Error::Unavailable(_)) = &outcome
            && lock(&self.outage).replace(error.clone()).is_none()
        {
            tokio::spawn(self.clone().probe());
        }
        outcome
    }

    pub async fn transaction<T>(
        self: &Arc<Self>,
        kind: Work,
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let schema = self.schema();
        let limit = kind.limit().as_millis();
        let settings = kind.settings();
        let check = if kind == Work::Recovery { String::new() } else { self.find_behind() };
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = {schema}; SET LOCAL jit = off; \
             SET LOCAL statement_timeout = {limit}; {check}; {settings}"
        );
        let whole = async move |client: &Client| {
            if client.simple_query(&begin).await?.iter().any(|message| matches!(message, SimpleQueryMessage::Row(_))) {
                return Err(Error::Behind);
            }
            let value = work(client).await?;
            client.batch_execute("COMMIT").await?;
            Ok(value)
        };
        self.with(kind, whole).await
    }

    async fn probe(self: Arc<Self>) {
        lock(&self.idle).clear();
        while Arc::strong_count(&self) > 1 {
            let connected = tokio::time::timeout(Work::Read.limit(), self.connect()).await;
            match connected.unwrap_or(Err(Error::timeout())) {
                Ok(connection) => {
                    lock(&self.idle).push(connection);
                    break;
                }
                Err(error) => *lock(&self.outage) = Some(error),
            }
            tokio::time::sleep(PROBE_EVERY).await;
        }
        *lock(&self.outage) = None;
    }
}

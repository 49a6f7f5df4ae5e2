//! The transaction that all work runs in, and what happens while the server is away.

use crate::{
    Config, Error, Result,
    connections::Connections,
    patience::{LONGEST_SILENCE, Patience},
    schema,
    turns::Turns,
};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tallyhook_core::health::lock;
use tokio_postgres::{Client, SimpleQueryMessage};

/// For a turn and a connection.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
const PROBE_EVERY: Duration = Duration::from_millis(250);
/// How much longer than a statement may take we wait for the server to say so.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    /// Someone is waiting for it.
    Read,
    /// The same, for one that goes through all that a subscription has not delivered.
    Count,
    Write,
    /// A write of journals, which may be large.
    Copy,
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
    fn only_reads(self) -> bool {
        matches!(self, Self::Read | Self::Count)
    }

    fn settings(self) -> &'static str {
        match self {
            // Today's table is always larger than the planner believes, so it is told to follow the indexes.
            Self::Read | Self::Count => {
                "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off"
            }
            Self::Write | Self::Copy | Self::Upkeep | Self::Recovery => "SET LOCAL synchronous_commit = on",
        }
    }
}

struct Shared {
    connections: Connections,
    turns: Turns,
    expected: Expectation,
    /// While the server is away, calls fail at once with this, and a probe waits for it in the background.
    outage: Mutex<Option<Error>>,
    patience: Mutex<Patience>,
}

#[derive(Clone)]
pub(crate) struct Pool {
    shared: Arc<Shared>,
    /// Whose request the work is for, unless it is background work.
    tenant: Option<Arc<str>>,
}

impl Pool {
    pub fn new(config: Config, id: &str, expected: Expectation) -> Self {
        let turns = Turns::new(config.connections);
        let connections = Connections::new(config, id);
        let shared = Shared { connections, turns, expected, outage: Mutex::default(), patience: Mutex::default() };
        Self { shared: Arc::new(shared), tenant: None }
    }

    pub fn in_turn_of(&self, tenant: &str) -> Self {
        Self { shared: self.shared.clone(), tenant: Some(tenant.into()) }
    }

    pub fn id(&self) -> String {
        lock(self.shared.connections.id()).clone()
    }

    pub fn change_id(&self, id: &str) {
        *lock(self.shared.connections.id()) = id.into();
    }

    pub fn address(&self) -> &str {
        self.shared.connections.config().address.label()
    }

    pub fn epoch(&self) -> &str {
        &self.shared.expected.epoch
    }

    pub fn check_outage(&self) -> Result<()> {
        lock(&self.shared.outage).clone().map_or(Ok(()), Err)
    }

    /// A query that finds the partitions in which the server is behind. A pooler may give each transaction another
    /// server, so each asks.
    fn find_behind(&self) -> String {
        let serials = Vec::from_iter((self.shared.expected.serials)().iter().map(u64::to_string)).join(",");
        let epoch = self.epoch().replace('\'', "''");
        format!(
            "SELECT place FROM unnest('{{{serials}}}'::int8[]) WITH ORDINALITY AS expected (confirmed, place) \
             LEFT JOIN watermarks ON epoch = '{epoch}' AND partition = place - 1 WHERE coalesce(serial, 0) < confirmed"
        )
    }

    pub fn schema(&self) -> String {
        schema::name(self.shared.connections.config())
    }

    /// Runs `work` on a connection, which is closed after any error.
    pub async fn with<T>(&self, kind: Work, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let limit = self.limit(kind);
        let Shared { connections, turns, outage, .. } = &*self.shared;
        let wait = async {
            self.check_outage()?;
            let turn = match &self.tenant {
                Some(tenant) => turns.wait(tenant).await,
                None => None,
            };
            self.check_outage()?;
            Result::<_>::Ok((turn, connections.lease().await?))
        };
        let run = async {
            let (_turn, lease) =
                tokio::time::timeout(LONGEST_WAIT, wait).await.map_err(|_| connections.crowding())??;
            let outcome = tokio::time::timeout(limit + GRACE, work(lease.client())).await;
            outcome.unwrap_or(Err(Error::timeout())).inspect(|_| lease.give_back())
        };
        let outcome = run.await;
        if let Err(error @ Error::Unavailable(_)) = &outcome
            && lock(outage).replace(error.clone()).is_none()
        {
            tokio::spawn(probe(self.shared.clone()));
        }
        outcome
    }

    fn limit(&self, kind: Work) -> Duration {
        match kind {
            Work::Read => Duration::from_secs(4),
            Work::Count | Work::Write | Work::Recovery => Duration::from_secs(20),
            Work::Copy => lock(&self.shared.patience).copy_limit(Instant::now()),
            Work::Upkeep => Duration::from_secs(3600),
        }
    }

    fn silence(&self, kind: Work) -> Duration {
        if kind.only_reads() { LONGEST_SILENCE } else { lock(&self.shared.patience).writers_silence(Instant::now()) }
    }

    pub async fn transaction<T>(&self, kind: Work, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let schema = self.schema();
        let limit = self.limit(kind).as_millis();
        let silence = self.silence(kind).as_millis();
        let settings = kind.settings();
        let check = if kind == Work::Recovery { String::new() } else { self.find_behind() };
        let begin = format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL search_path = {schema}; SET LOCAL jit = off; \
             SET LOCAL statement_timeout = {limit}; SET LOCAL idle_in_transaction_session_timeout = {silence}; \
             {check}; {settings}"
        );
        let whole = async move |client: &Client| {
            if client.simple_query(&begin).await?.iter().any(|message| matches!(message, SimpleQueryMessage::Row(_))) {
                return Err(Error::Behind);
            }
            let value = work(client).await?;
            client.batch_execute("COMMIT").await?;
            Ok(value)
        };
        let began = Instant::now();
        let outcome = self.with(kind, whole).await;
        let mut patience = lock(&self.shared.patience);
        if outcome.is_err() && !kind.only_reads() {
            patience.note_failed_write(Instant::now(), began.elapsed());
        }
        if kind == Work::Copy {
            patience.note_copy(Instant::now(), began.elapsed());
        }
        outcome
    }
}

async fn probe(shared: Arc<Shared>) {
    while Arc::strong_count(&shared) > 1 {
        shared.connections.close_idle();
        match shared.connections.lease().await {
            Ok(lease) => {
                lease.give_back();
                break;
            }
            Err(error) => *lock(&shared.outage) = Some(error),
        }
        tokio::time::sleep(PROBE_EVERY).await;
    }
    *lock(&shared.outage) = None;
}

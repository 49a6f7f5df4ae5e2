//! PostgreSQL: Tallyhook's history and long backlogs, whose tables are in `schema.sql`, and an application's outbox.
//!
//! Every statement is unnamed and every setting is local to its transaction, so a pooler in transaction mode works.

mod address;
mod audit;
mod connections;
mod days;
mod error;
mod events;
mod expiry;
mod facts;
mod journals;
mod loss;
mod old_erasures;
mod outbox;
mod outbox_table;
mod patience;
mod pool;
mod progress;
mod purge;
mod read;
mod refused;
mod rehearsal;
mod rows;
mod schema;
mod tally;
mod terms;
mod turns;
mod uncounted;
mod usage;
mod write;

pub use address::Address;
pub use days::{Day, Extent};
pub use error::{Error, Setting};
pub use facts::FactPage;
pub use outbox::{Outbox, OutboxConfig, Taken};
pub use outbox_table::OutboxTable;
pub use pool::Expectation;
pub use read::{Found, Search};
pub use terms::Watermark;
pub use write::Written;

use pool::Pool;
use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};
use tallyhook_core::{Span, recovery::Identity};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Config {
    pub address: Address,
    /// Also the name of the schema.
    pub namespace: String,
    pub retention: Span,
    /// The most that this process opens.
    pub connections: usize,
}

/// A handle on one installation's archive. Clones share their connections.
#[derive(Clone)]
pub struct Archive {
    pool: Pool,
    retention: Span,
    /// What this process has already made sure of, so that it need not on each write.
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    day: Option<Day>,
    subscriptions: HashSet<i64>,
}

/// What a server says of itself.
pub struct Server {
    /// The archive's random id, made with its tables.
    pub id: String,
    pub identity: Option<Identity>,
    pub version: String,
    /// False if it may lose what it has committed.
    pub syncs: bool,
    /// It has standbys, and waits for none.
    pub has_lagging_standbys: bool,
}

impl Archive {
    /// Connects only when it is used, and then refuses a database that holds no archive with this `id`, or is behind
    /// what is `expected`.
    pub fn new(config: Config, id: &str, expected: Expectation) -> Self {
        Self { retention: config.retention, pool: Pool::new(config, id, expected), known: Arc::default() }
    }

    /// The same, for a request: its work waits behind that tenant's other requests.
    pub fn in_turn_of(&self, tenant: &str) -> Self {
        Self { pool: self.pool.in_turn_of(tenant), retention: self.retention, known: self.known.clone() }
    }

    /// Checks the server, and makes or migrates the tables.
    pub async fn prepare(config: &Config) -> Result<Server> {
        schema::prepare(config).await
    }

    pub fn id(&self) -> String {
        self.pool.id()
    }

    /// For when the installation has moved on to another archive at the same address.
    pub fn change_id(&self, id: &str) {
        self.pool.change_id(id);
        *tallyhook_core::health::lock(&self.known) = Known::default();
    }

    pub fn address(&self) -> &str {
        self.pool.address()
    }

    /// Fails at once while the server is known to be away.
    pub fn check_outage(&self) -> Result<()> {
        self.pool.check_outage()
    }

    pub async fn ping(&self) -> Result<()> {
        self.pool.with(pool::Work::Read, async |client| Ok(client.batch_execute("SELECT 1").await?)).await
    }

    pub fn retention(&self) -> Span {
        self.retention
    }
}

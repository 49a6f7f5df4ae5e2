//! The connections to PostgreSQL. When it will give no more, callers wait for one that is free.

use crate::{Config, Error, Result, address::Connection, schema};
use deadpool::managed::{self, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult, WeakPool};
use std::{
    sync::{
        Arc, Mutex, Once,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};
use tallyhook_core::health::lock;
use tokio::sync::Notify;
use tokio_postgres::Client;

/// After a refusal, no connection is asked for until this has passed.
const ASK_AGAIN: Duration = Duration::from_millis(250);
/// Connections count as scarce for this long after a refusal.
const SCARCE_FOR: Duration = Duration::from_secs(30);
const IDLE_FOR: Duration = Duration::from_secs(30);
/// Another process may be waiting for it.
const IDLE_IF_SCARCE: Duration = Duration::from_millis(200);

struct Opener {
    config: Config,
    /// That of the archive which the database must hold.
    id: Mutex<String>,
    refusal: Mutex<Option<(Instant, Error)>>,
    /// The most that the role or the database may have.
    allowed: AtomicUsize,
    /// Each connection has a clone, from before it is opened.
    counter: Arc<()>,
}

impl Opener {
    fn refusal_within(&self, time: Duration) -> Option<Error> {
        lock(&self.refusal).clone().filter(|(at, _)| at.elapsed() < time).map(|(_, error)| error)
    }

    fn is_scarce(&self) -> bool {
        self.allowed.load(Ordering::Relaxed) <= self.config.connections || self.refusal_within(SCARCE_FOR).is_some()
    }

    async fn open(&self) -> Result<Connection> {
        const ALLOWED: &str = "SELECT least(nullif(rolconnlimit, -1), nullif(datconnlimit, -1)) FROM pg_roles, pg_database \
            WHERE rolname = session_user AND datname = current_database() AND NOT rolsuper";
        let connection = self.config.address.connect().await?;
        let id = lock(&self.id).clone();
        let check = async {
            schema::check_identity(&connection.client, &self.config, &id).await?;
            Result::<_>::Ok(connection.client.query_typed_opt(ALLOWED, &[]).await?)
        };
        let limits = tokio::time::timeout(schema::CHECK_WITHIN, check).await.unwrap_or(Err(Error::timeout()))?;
        let allowed = limits.and_then(|row| row.get::<_, Option<i32>>(0));
        self.allowed.store(allowed.map_or(usize::MAX, |count| count as usize), Ordering::Relaxed);
        Ok(connection)
    }
}

struct Pooled {
    connection: Connection,
    idle_since: Instant,
    _counted: Arc<()>,
}

impl managed::Manager for Opener {
    type Type = Pooled;
    type Error = Error;

    async fn create(&self) -> Result<Pooled> {
        self.refusal_within(ASK_AGAIN).map_or(Ok(()), Err)?;
        let _counted = self.counter.clone();
        let count = Arc::strong_count(&self.counter) - 1;
        let allowed = self.allowed.load(Ordering::Relaxed);
        // The last is left for another process.
        let opened = match count == 1 || count < allowed {
            true => self.open().await,
            false => Err(Error::Crowded(format!("its user or database may have only {allowed}"))),
        };
        if let Err(error @ Error::Crowded(_)) = &opened {
            *lock(&self.refusal) = Some((Instant::now(), error.clone()));
        }
        Ok(Pooled { connection: opened?, idle_since: Instant::now(), _counted })
    }

    async fn recycle(&self, pooled: &mut Pooled, _: &Metrics) -> RecycleResult<Error> {
        if pooled.connection.client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

pub(crate) struct Connections {
    pool: managed::Pool<Opener>,
    /// Those who have been refused wait in this line, and hear of each connection that is given back.
    line: tokio::sync::Mutex<()>,
    freed: Notify,
    sweeping: Once,
}

/// Unless it is given back, its connection is closed, since that may be in the middle of a transaction.
pub(crate) struct Lease<'a> {
    object: Option<Object<Opener>>,
    freed: &'a Notify,
}

impl Lease<'_> {
    pub fn client(&self) -> &Client {
        &self.object.as_ref().expect("it is there until the lease ends").connection.client
    }

    pub fn give_back(mut self) {
        if let Some(mut object) = self.object.take() {
            object.idle_since = Instant::now();
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        drop(self.object.take().map(Object::take));
        self.freed.notify_one();
    }
}

impl Connections {
    pub fn new(config: Config, id: &str) -> Self {
        let most = config.connections;
        let opener = Opener {
            config,
            id: Mutex::new(id.into()),
            refusal: Mutex::default(),
            allowed: usize::MAX.into(),
            counter: Arc::default(),
        };
        let pool = managed::Pool::builder(opener).max_size(most).queue_mode(QueueMode::Lifo).build();
        let pool = pool.expect("it has no timeouts, which would need a runtime");
        Self { pool, line: Default::default(), freed: Notify::new(), sweeping: Once::new() }
    }

    pub fn config(&self) -> &Config {
        &self.pool.manager().config
    }

    pub fn id(&self) -> &Mutex<String> {
        &self.pool.manager().id
    }

    pub fn close_idle(&self) {
        self.pool.retain(|_, _| false);
    }

    /// Why a caller has had to wait.
    pub fn crowding(&self) -> Error {
        let own = || Error::Crowded("all of TALLYHOOK_ARCHIVE_CONNECTIONS are in use".into());
        self.pool.manager().refusal_within(SCARCE_FOR).unwrap_or_else(own)
    }

    /// Waits for as long as it takes.
    pub async fn lease(&self) -> Result<Lease<'_>> {
        self.sweeping.call_once(|| drop(tokio::spawn(close_unused(self.pool.weak()))));
        let opener = self.pool.manager();
        let mut place = None;
        loop {
            if place.is_none() && opener.refusal_within(2 * ASK_AGAIN).is_some() {
                place = Some(self.line.lock().await);
            }
            // Boxed, or every call's future would be as large as that of connecting.
            match Box::pin(self.pool.get()).await {
                Ok(object) => return Ok(Lease { object: Some(object), freed: &self.freed }),
                Err(PoolError::Backend(Error::Crowded(_))) if place.is_none() => {}
                Err(PoolError::Backend(Error::Crowded(_))) => {
                    let _ = tokio::time::timeout(ASK_AGAIN, self.freed.notified()).await;
                }
                Err(PoolError::Backend(error)) => return Err(error),
                Err(other) => return Err(Error::Failed(other.to_string())),
            }
        }
    }
}

async fn close_unused(pool: WeakPool<Opener>) {
    loop {
        let Some(pool) = pool.upgrade() else { return };
        let limit = if pool.manager().is_scarce() { IDLE_IF_SCARCE } else { IDLE_FOR };
        pool.retain(|pooled, _| pooled.idle_since.elapsed() < limit);
        drop(pool);
        tokio::time::sleep((limit / 2).min(Duration::from_secs(1))).await;
    }
}

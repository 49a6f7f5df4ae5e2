//! Idle connections to one origin. Only the request that used a connection can tell whether it is fit for another,
//! so that request is what puts it back.

use crate::{connection::Connection, dial::Origin, tls::Trust};
use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tallyhook_core::health::lock;
use tokio::time::Instant;

const IDLE_FOR: Duration = Duration::from_secs(30);

pub(crate) struct Pool {
    pub origin: Origin,
    pub trust: Trust,
    idle: Mutex<Idle>,
}

#[derive(Default)]
struct Idle {
    /// The most recently used is last.
    connections: Vec<(Connection, Instant)>,
    is_watched: bool,
}

impl Pool {
    pub fn new(origin: Origin, trust: Trust) -> Self {
        Self { origin, trust, idle: Mutex::default() }
    }

    pub fn take(&self) -> Option<Connection> {
        let mut idle = lock(&self.idle);
        std::iter::from_fn(|| idle.connections.pop()).map(|(connection, _)| connection).find(Connection::is_usable)
    }

    pub fn put(self: &Arc<Self>, connection: Connection) {
        if !connection.is_usable() {
            return;
        }
        let mut idle = lock(&self.idle);
        idle.connections.push((connection, Instant::now()));
        if !std::mem::replace(&mut idle.is_watched, true) {
            tokio::spawn(close_stale(Arc::downgrade(self)));
        }
    }
}

async fn close_stale(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_FOR / 3).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = lock(&pool.idle);
        idle.connections.retain(|(connection, since)| connection.is_usable() && since.elapsed() < IDLE_FOR);
        idle.is_watched = !idle.connections.is_empty();
        if !idle.is_watched {
            return;
        }
    }
}

//! One connection to Redis, made again after any doubt about it.

use crate::{
    Error, Result,
    address::Address,
    batch::{Batch, Member, checked},
    call::{Command, by_hash},
    connection::{Connection, Node},
    library::{LIBRARY, Library},
    outages::Outages,
    parse,
};
use futures_util::future::join_all;
use redis::{
    Cmd, Value,
    aio::ConnectionLike,
    cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::Mutex;

/// After a failed attempt to connect, callers get that failure for this long rather than queue up.
const QUIET: Duration = Duration::from_millis(100);

pub(crate) struct Link {
    address: Address,
    slot: Mutex<Slot>,
    /// The server has refused Redis Functions to this user.
    use_eval: AtomicBool,
    outages: Arc<Outages>,
    /// Replicas count only once they have a write on disk.
    waits_for_disks: Arc<AtomicBool>,
}

#[derive(Default)]
struct Slot {
    generation: u64,
    /// How many outages had ended when the connection was made.
    outages_ended: u64,
    connection: Option<Connection>,
    failure: Option<(Instant, Error)>,
}

impl Link {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            slot: Mutex::default(),
            use_eval: AtomicBool::new(false),
            outages: Arc::default(),
            waits_for_disks: Arc::default(),
        }
    }

    /// Another connection to the same servers.
    pub fn on_own_connection(&self) -> Self {
        Self {
            outages: self.outages.clone(),
            waits_for_disks: self.waits_for_disks.clone(),
            ..Self::new(self.address.clone())
        }
    }

    async fn connection(&self) -> Result<(u64, Connection)> {
        let mut slot = self.slot.lock().await;
        if std::mem::replace(&mut slot.outages_ended, self.outages.ended()) != slot.outages_ended {
            slot.connection = None;
        }
        if let Some(connection) = &slot.connection {
            return Ok((slot.generation, connection.clone()));
        }
        if let Some((_, error)) = slot.failure.as_ref().filter(|(at, _)| at.elapsed() < QUIET) {
            return Err(error.clone());
        }
        // Boxed, or every call's future would be as large as that of connecting.
        let connection =
            Box::pin(self.address.connect()).await.inspect_err(|e| slot.failure = Some((Instant::now(), e.clone())))?;
        slot.generation += 1;
        slot.connection = Some(connection.clone());
        Ok((slot.generation, connection))
    }

    /// A timeout or a demoted primary leaves a connection open but useless, so any such error ends it. A
    /// cluster's connection still serves the other nodes, so there `outages` decides.
    async fn review<'a, T: 'a>(&self, generation: u64, results: impl IntoIterator<Item = &'a Result<T>>) {
        if !self.address.is_cluster() && results.into_iter().any(is_doubtful) {
            let mut slot = self.slot.lock().await;
            if slot.generation == generation {
                slot.connection = None;
            }
        }
    }

    /// Runs each command on the node that has its key. With `replicas`, a result counts only once that many replicas
    /// have its writes.
    pub async fn run(&self, commands: Vec<Command>, replicas: u16) -> Vec<Result<Value>> {
        if commands.is_empty() {
            return Vec::new();
        }
        let connected = self.connection().await;
        let may_join = matches!(connected, Ok((_, Connection::Single(_, true))));
        let batch = &Batch::new(commands, may_join, self.use_eval.load(Ordering::Relaxed));
        let results = self.send_once(connected, batch, replicas).await;
        // A connection that was idle through a restart is found closed only when it is used.
        let closed = results.iter().all(|result| result.as_ref().is_err_and(|error| *error == Error::closed()));
        if closed { self.send_once(self.connection().await, batch, replicas).await } else { results }
    }

    async fn send_once(
        &self,
        connected: Result<(u64, Connection)>,
        batch: &Batch,
        replicas: u16,
    ) -> Vec<Result<Value>> {
        let all = |error| vec![Err(error); batch.members().count()];
        let (generation, connection) = match connected {
            Ok(found) => found,
            Err(error) => return all(error),
        };
        let results = match connection.clone() {
            Connection::Single(single, _) => self.pipeline(single, batch, replicas).await.unwrap_or_else(all),
            Connection::Cluster(_) => {
                let runs = batch.members().map(|member| self.run_alone(&connection, member, replicas));
                join_all(runs.collect::<Vec<_>>()).await
            }
        };
        self.review(generation, &results).await;
        results
    }

    async fn run_alone(&self, connection: &Connection, member: Member<'_>, replicas: u16) -> Result<Value> {
        let (_, key, command) = member;
        self.outages.check(key)?;
        let mut result = connection.command(key, command).await;
        if lacks_script(&result) {
            result = self.load_and_run(connection, member).await;
        }
        if let (Err(error), true) = (&result, is_doubtful(&result)) {
            self.outages.begin(&self.address, key, error);
        }
        let value = result?;
        self.wait(connection, key, replicas).await.map(|()| value)
    }

    async fn pipeline(&self, mut single: Node, batch: &Batch, replicas: u16) -> Result<Vec<Result<Value>>> {
        let mut results = batch.results(single.req_packed_commands(&batch.pipeline, 0, batch.pipeline.len()).await?);
        let connection = Connection::Single(single, false);
        for (result, member) in results.iter_mut().zip(batch.members().collect::<Vec<_>>()) {
            if lacks_script(result) {
                *result = self.load_and_run(&connection, member).await;
            }
        }
        self.wait(&connection, "", replicas).await?;
        Ok(results)
    }

    pub fn wait_for_disks(&self) {
        self.waits_for_disks.store(true, Ordering::Relaxed);
    }

    async fn wait(&self, connection: &Connection, key: &str, replicas: u16) -> Result<()> {
        let for_disks = replicas > 0 && self.waits_for_disks.load(Ordering::Relaxed);
        if for_disks && connection.wait_for_disks(key, replicas).await.is_ok() {
            return Ok(());
        }
        connection.wait(key, replicas).await?;
        if for_disks && self.waits_for_disks.swap(false, Ordering::Relaxed) {
            tracing::warn!(
                "Redis's replicas have a write, but did not confirm it on disk, so from now on only their memory is \
                 waited for. Give them `appendonly yes` and `appendfsync always`, and restart Tallyhook"
            );
        }
        Ok(())
    }

    /// For a node that lacks the library. If it will not take it, the script goes through EVAL.
    async fn load_and_run(&self, connection: &Connection, (script, key, command): Member<'_>) -> Result<Value> {
        let mut result = connection.command(key, command).await;
        let Some(script) = script.filter(|_| lacks_script(&result)) else { return result };
        if !self.use_eval.load(Ordering::Relaxed) {
            result =
                connection.command(key, redis::cmd("FUNCTION").arg(&["LOAD", "REPLACE"]).arg(LIBRARY.source())).await;
            if result.is_ok() {
                result = connection.command(key, command).await;
            }
            if is_forbidden(&result) {
                self.use_eval.store(true, Ordering::Relaxed);
            } else if result != Err(Error::Full) {
                return result;
            }
        }
        connection.command(key, redis::cmd("SCRIPT").arg("LOAD").arg(&Library::standalone(script).0)).await?;
        connection.command(key, &by_hash(script, command)).await
    }

    /// Runs a command on every primary.
    pub async fn on_primaries(&self, command: Cmd) -> Result<Vec<Value>> {
        let (generation, connection) = self.connection().await?;
        let result = match connection {
            Connection::Single(mut single, _) => checked(single.req_packed_command(&command).await).map(|v| vec![v]),
            Connection::Cluster(mut cluster) => {
                let everywhere = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
                checked(cluster.route_command(command, everywhere).await)
                    .and_then(parse::<std::collections::HashMap<String, Value>>)
                    .map(|by_node| by_node.into_values().collect())
            }
        };
        self.review(generation, [&result]).await;
        result
    }
}

fn is_doubtful<T>(result: &Result<T>) -> bool {
    match result {
        Err(Error::Unavailable(why)) => !why.starts_with("TRYAGAIN"),
        Err(Error::Unfit(_)) => true,
        _ => false,
    }
}

fn is_forbidden(result: &Result<Value>) -> bool {
    matches!(result, Err(Error::Unavailable(why)) if why.starts_with("NOPERM") || why.starts_with("ERR unknown command"))
}

fn lacks_script(result: &Result<Value>) -> bool {
    let missing = |why: &str| why.starts_with("NOSCRIPT") || why.starts_with("ERR Function not found");
    is_forbidden(result) || matches!(result, Err(Error::Unavailable(why)) if missing(why))
}

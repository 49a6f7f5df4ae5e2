//! One connection to Redis, made again after any doubt about it.

use crate::{
    Call, Error, Result,
    batch::{Batch, checked},
    parse,
    scripts::Script,
    target::{Connection, Target},
};
use futures_util::future::join_all;
use redis::{
    Cmd, Value,
    aio::MultiplexedConnection,
    cluster_routing::{MultipleNodeRoutingInfo, Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
};
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

/// After a failed attempt to connect, callers get that failure for this long rather than queue up.
const QUIET: Duration = Duration::from_millis(100);
const REPLICA_WAIT_MS: u32 = 1500;

pub(crate) struct Link {
    target: Target,
    slot: Mutex<Slot>,
}

#[derive(Default)]
struct Slot {
    generation: u64,
    connection: Option<Connection>,
    failure: Option<(Instant, Error)>,
}

impl Link {
    pub fn new(target: Target) -> Self {
        Self { target, slot: Mutex::default() }
    }

    async fn connection(&self) -> Result<(u64, Connection)> {
        let mut slot = self.slot.lock().await;
        if let Some(connection) = &slot.connection {
            return Ok((slot.generation, connection.clone()));
        }
        if let Some((_, error)) = slot.failure.as_ref().filter(|(at, _)| at.elapsed() < QUIET) {
            return Err(error.clone());
        }
        let connection =
            self.target.connect().await.inspect_err(|e| slot.failure = Some((Instant::now(), e.clone())))?;
        slot.generation += 1;
        slot.connection = Some(connection.clone());
        Ok((slot.generation, connection))
    }

    /// A timeout or a demoted primary leaves a connection open but useless, so any such error ends it.
    async fn review<'a, T: 'a>(&self, generation: u64, results: impl IntoIterator<Item = &'a Result<T>>) {
        let doubtful = |result: &Result<T>| match result {
            Err(Error::Unavailable(why)) => !why.starts_with("TRYAGAIN"),
            Err(Error::Unfit(_)) => true,
            _ => false,
        };
        if results.into_iter().any(doubtful) {
            let mut slot = self.slot.lock().await;
            if slot.generation == generation {
                slot.connection = None;
            }
        }
    }

    pub async fn run_one(&self, call: Call, replicas: u16) -> Result<Value> {
        self.run(vec![call], replicas).await.remove(0)
    }

    /// Runs scripts. With `replicas`, a result counts only once that many replicas have its writes.
    pub async fn run(&self, calls: Vec<Call>, replicas: u16) -> Vec<Result<Value>> {
        self.send(&Batch::of_calls(calls, !self.target.is_cluster()), replicas).await
    }

    /// Runs ordinary commands, each on the node that has its key.
    pub async fn commands(&self, commands: Vec<(String, Cmd)>) -> Vec<Result<Value>> {
        self.send(&Batch::of_commands(commands), 0).await
    }

    async fn send(&self, batch: &Batch, replicas: u16) -> Vec<Result<Value>> {
        if batch.pipeline.is_empty() {
            return Vec::new();
        }
        let results = self.send_once(batch, replicas).await;
        // A connection that was idle through a restart is found closed only when it is used.
        let closed = results.iter().all(|result| result.as_ref().is_err_and(|error| *error == Error::closed()));
        if closed { self.send_once(batch, replicas).await } else { results }
    }

    async fn send_once(&self, batch: &Batch, replicas: u16) -> Vec<Result<Value>> {
        let all = |error| vec![Err(error); batch.members().count()];
        let (generation, connection) = match self.connection().await {
            Ok(found) => found,
            Err(error) => return all(error),
        };
        let results = match connection.clone() {
            Connection::Single(single) => connection.pipeline(single, batch, replicas).await.unwrap_or_else(all),
            Connection::Cluster(_) => {
                let runs =
                    batch.members().map(|(script, key, command)| connection.confirmed(script, key, command, replicas));
                join_all(runs.collect::<Vec<_>>()).await
            }
        };
        self.review(generation, &results).await;
        results
    }

    /// Runs a command on every primary.
    pub async fn on_primaries(&self, command: Cmd) -> Result<Vec<Value>> {
        let (generation, connection) = self.connection().await?;
        let result = match connection {
            Connection::Single(mut single) => checked(single.send_packed_command(&command).await).map(|v| vec![v]),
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

impl Connection {
    async fn command(&self, key: &str, command: &Cmd) -> Result<Value> {
        checked(match self.clone() {
            Self::Single(mut single) => single.send_packed_command(command).await,
            Self::Cluster(mut cluster) => {
                let node = SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                cluster.route_command(command.clone(), RoutingInfo::SingleNode(node)).await
            }
        })
    }

    /// Runs a command, loading its script if this node does not have it.
    async fn evaluate(&self, script: Option<&Script>, key: &str, command: &Cmd) -> Result<Value> {
        let result = self.command(key, command).await;
        let Some(script) = script.filter(|_| lacks_script(&result)) else { return result };
        self.command(key, redis::cmd("SCRIPT").arg("LOAD").arg(&script.source)).await?;
        self.command(key, command).await
    }

    async fn wait(&self, key: &str, replicas: u16) -> Result<()> {
        if replicas == 0 {
            return Ok(());
        }
        let reached: u16 = parse(self.command(key, redis::cmd("WAIT").arg(replicas).arg(REPLICA_WAIT_MS)).await?)?;
        if reached < replicas {
            return Err(Error::Unavailable(format!("{reached} of {replicas} replicas confirmed a write")));
        }
        Ok(())
    }

    async fn confirmed(&self, script: Option<&Script>, key: &str, command: &Cmd, replicas: u16) -> Result<Value> {
        let value = self.evaluate(script, key, command).await?;
        self.wait(key, replicas).await.map(|()| value)
    }

    async fn pipeline(
        &self,
        mut single: MultiplexedConnection,
        batch: &Batch,
        replicas: u16,
    ) -> Result<Vec<Result<Value>>> {
        let mut results = batch.results(single.send_packed_commands(&batch.pipeline, 0, batch.pipeline.len()).await?);
        for (result, (script, key, command)) in results.iter_mut().zip(batch.members().collect::<Vec<_>>()) {
            if lacks_script(result) {
                *result = self.evaluate(script, key, command).await;
            }
        }
        self.wait("", replicas).await?;
        Ok(results)
    }
}

fn lacks_script(result: &Result<Value>) -> bool {
    matches!(result, Err(Error::Unavailable(why)) if why.starts_with("NOSCRIPT"))
}

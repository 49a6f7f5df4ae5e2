//! One connection to a Redis, or to a whole cluster.

use crate::{Error, Result, batch::checked, parse};
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, Pipeline, RedisConnectionInfo,
    RedisFuture, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster::ClusterClient,
    cluster_async::{ClusterConnection, Connect},
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
};
use std::{
    io,
    sync::{Arc, Mutex},
    time::Duration,
};
use tallyhook_core::health::lock;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};
use tokio_util::task::AbortOnDropHandle;

const REPLICA_WAIT_MS: u32 = 1500;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);

/// The cluster client has no way to pass this to the connections that it makes. A process has only one Redis.
static CLUSTER_TLS: Mutex<Option<TlsConnector>> = Mutex::new(None);

#[derive(Clone)]
pub(crate) enum Connection {
    /// And whether one transaction may span partitions.
    Single(Node, bool),
    Cluster(ClusterConnection<Node>),
}

/// A connection to one server, under our own rules for TLS. It closes with its last clone.
#[derive(Clone)]
pub(crate) struct Node {
    connection: MultiplexedConnection,
    _driver: Arc<AbortOnDropHandle<()>>,
}

async fn greet(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    login: &RedisConnectionInfo,
    config: AsyncConnectionConfig,
) -> RedisResult<Node> {
    let (connection, driver) = MultiplexedConnection::new_with_config(login, stream, config).await?;
    Ok(Node { connection, _driver: Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))) })
}

async fn open(node: &ConnectionInfo, tls: Option<TlsConnector>, config: AsyncConnectionConfig) -> RedisResult<Node> {
    let login = node.redis_settings();
    let (host, port) = match node.addr() {
        ConnectionAddr::Unix(path) => return greet(UnixStream::connect(path).await?, login, config).await,
        ConnectionAddr::Tcp(host, port) => (host, *port),
        _ => return Err(io::Error::from(io::ErrorKind::Unsupported).into()),
    };
    let stream = TcpStream::connect((host.as_str(), port)).await?;
    stream.set_nodelay(true)?;
    let Some(tls) = tls else { return greet(stream, login, config).await };
    let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
    greet(tls.connect(name, stream).await?, login, config).await
}

async fn in_time(opening: impl Future<Output = RedisResult<Node>>) -> RedisResult<Node> {
    tokio::time::timeout(CONNECT_TIMEOUT, opening).await.map_err(io::Error::from)?
}

pub(crate) async fn dial(node: &ConnectionInfo, tls: Option<TlsConnector>) -> Result<Node> {
    let config = AsyncConnectionConfig::new().set_response_timeout(Some(RESPONSE_TIMEOUT));
    in_time(open(node, tls, config)).await.map_err(|error| match error.into() {
        Error::Unavailable(why) => Error::Unavailable(format!("{}: {why}", node.addr())),
        other => other,
    })
}

pub(crate) async fn join_cluster(nodes: Vec<ConnectionInfo>, tls: Option<TlsConnector>) -> Result<Connection> {
    *lock(&CLUSTER_TLS) = tls;
    // Few, quick retries: callers retry too, and one moving slot must not hold up the others.
    let builder = ClusterClient::builder(nodes)
        .connection_timeout(CONNECT_TIMEOUT)
        .response_timeout(RESPONSE_TIMEOUT)
        .overall_response_timeout(Some(RESPONSE_TIMEOUT))
        .retries(5)
        .min_retry_wait(5)
        .max_retry_wait(50);
    Ok(Connection::Cluster(builder.build()?.get_async_generic_connection().await?))
}

impl Connect for Node {
    fn connect_with_config<'a, T>(node: T, config: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        let tls = lock(&CLUSTER_TLS).clone();
        Box::pin(async move { in_time(open(&node.into_connection_info()?, tls, config)).await })
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.connection.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.connection.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}

impl Connection {
    pub async fn command(&self, key: &str, command: &Cmd) -> Result<Value> {
        checked(match self.clone() {
            Self::Single(mut single, _) => single.req_packed_command(command).await,
            Self::Cluster(mut cluster) => {
                let node = SingleNodeRoutingInfo::SpecificNode(Route::with_key(key, SlotAddr::Master));
                cluster.route_command(command.clone(), RoutingInfo::SingleNode(node)).await
            }
        })
    }

    /// Needs Redis 7.2.
    pub async fn wait_for_disks(&self, key: &str, replicas: u16) -> Result<()> {
        let wait = redis::cmd("WAITAOF").arg(0).arg(replicas).arg(REPLICA_WAIT_MS).clone();
        let (_, reached): (u16, u16) = parse(self.command(key, &wait).await?)?;
        confirmed(reached, replicas)
    }

    pub async fn wait(&self, key: &str, replicas: u16) -> Result<()> {
        if replicas == 0 {
            return Ok(());
        }
        let reached: u16 = parse(self.command(key, redis::cmd("WAIT").arg(replicas).arg(REPLICA_WAIT_MS)).await?)?;
        confirmed(reached, replicas)
    }
}

fn confirmed(reached: u16, replicas: u16) -> Result<()> {
    if reached < replicas {
        return Err(Error::Unavailable(format!("{reached} of {replicas} replicas confirmed a write")));
    }
    Ok(())
}

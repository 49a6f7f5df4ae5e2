//! Where Redis is, and how to reach its primaries.

use crate::{Error, Result, batch::checked, parse};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo,
    TlsCertificates, Value,
    aio::MultiplexedConnection,
    cluster::ClusterClient,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr},
    io::tcp::TcpSettings,
};
use std::time::Duration;
use tallyhook_core::server_url::ServerUrl;

const REPLICA_WAIT_MS: u32 = 1500;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Address {
    url: ServerUrl,
    layout: Layout,
    tls: bool,
    database: i64,
    authority: Option<Vec<u8>>,
}

#[derive(Clone, PartialEq)]
enum Layout {
    Single,
    Cluster,
    /// With the name of the primary.
    Sentinel(String),
}

#[derive(Clone)]
pub(crate) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Address {
    /// `authority` is a private CA's certificate in PEM.
    pub fn parse(text: &str, authority: Option<Vec<u8>>) -> Result<Self, String> {
        let url = ServerUrl::parse(text)?;
        let (protocol, layout) = url.scheme.split_once('+').unwrap_or((&url.scheme, ""));
        let mut path = url.path.iter();
        let layout = match (protocol, layout) {
            ("redis" | "rediss", "") if url.hosts.len() == 1 => Layout::Single,
            ("redis" | "rediss", "") => {
                return Err("names several hosts; use redis+cluster:// or redis+sentinel://".into());
            }
            ("redis" | "rediss", "cluster") => Layout::Cluster,
            ("redis" | "rediss", "sentinel") => {
                Layout::Sentinel(path.next().ok_or("must end with the primary's name, like /mymaster")?.clone())
            }
            _ => return Err("must start with redis://, rediss://, redis+cluster:// or redis+sentinel://".into()),
        };
        let database = path.next().map_or(Ok(0), |n| n.parse()).map_err(|_| "has a database that is not a number")?;
        Ok(Self { tls: protocol == "rediss", layout, database, authority, url })
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.layout == Layout::Cluster
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        match &self.layout {
            Layout::Single => self.dial(self.nodes(6379, self.login())?.remove(0)).await.map(Connection::Single),
            Layout::Cluster => self.join_cluster().await.map(Connection::Cluster),
            Layout::Sentinel(name) => self.find_primary(name).await.map(Connection::Single),
        }
    }

    fn login(&self) -> RedisConnectionInfo {
        let password = self.url.password.as_ref().map(|secret| secret.expose().to_owned());
        login(self.url.user.clone(), password).set_db(self.database)
    }

    fn node(&self, host: String, port: u16, login: RedisConnectionInfo) -> Result<ConnectionInfo> {
        let address = match self.tls {
            true => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            false => ConnectionAddr::Tcp(host, port),
        };
        Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(tcp()))
    }

    fn nodes(&self, usual_port: u16, login: RedisConnectionInfo) -> Result<Vec<ConnectionInfo>> {
        let node =
            |(host, port): &(String, Option<u16>)| self.node(host.clone(), port.unwrap_or(usual_port), login.clone());
        self.url.hosts.iter().map(node).collect()
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        let root_cert = self.authority.clone().filter(|_| self.tls)?;
        Some(TlsCertificates { client_tls: None, root_cert: Some(root_cert) })
    }

    async fn dial(&self, node: ConnectionInfo) -> Result<MultiplexedConnection> {
        let address = node.addr().to_string();
        let client = match self.certificates() {
            Some(certificates) => Client::build_with_tls(node, certificates)?,
            None => Client::open(node)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(RESPONSE_TIMEOUT));
        client.get_multiplexed_async_connection_with_config(&config).await.map_err(|error| match error.into() {
            Error::Unavailable(why) => Error::Unavailable(format!("{address}: {why}")),
            other => other,
        })
    }

    async fn join_cluster(&self) -> Result<ClusterConnection> {
        // Few, quick retries: callers retry too, and one moving slot must not hold up the others.
        let mut builder = ClusterClient::builder(self.nodes(6379, self.login())?)
            .tcp_settings(tcp())
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(RESPONSE_TIMEOUT)
            .overall_response_timeout(Some(RESPONSE_TIMEOUT))
            .retries(5)
            .min_retry_wait(5)
            .max_retry_wait(50);
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        Ok(builder.build()?.get_async_connection().await?)
    }

    async fn find_primary(&self, name: &str) -> Result<MultiplexedConnection> {
        let own_login = login(self.url.parameter("sentinel_username"), self.url.parameter("sentinel_password"));
        let asks = self.nodes(26379, own_login)?.into_iter().map(|sentinel| Box::pin(self.ask(sentinel, name)));
        Ok(futures_util::future::select_ok(asks).await?.0)
    }

    async fn ask(&self, sentinel: ConnectionInfo, name: &str) -> Result<MultiplexedConnection> {
        let mut sentinel = self.dial(sentinel).await?;
        let address: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query_async(&mut sentinel).await?;
        let (host, port) = address.ok_or_else(|| Error::Unavailable(format!("no sentinel knows {name:?}")))?;
        let mut primary = self.dial(self.node(host, port, self.login())?).await?;
        let info: String = redis::cmd("INFO").arg("replication").query_async(&mut primary).await?;
        if !info.contains("role:master") {
            return Err(Error::Unavailable("a failover is under way".into()));
        }
        Ok(primary)
    }
}

impl Connection {
    pub async fn command(&self, key: &str, command: &Cmd) -> Result<Value> {
        checked(match self.clone() {
            Self::Single(mut single) => single.send_packed_command(command).await,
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

fn login(user: Option<String>, password: Option<String>) -> RedisConnectionInfo {
    let info = user.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(info, RedisConnectionInfo::set_password)
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

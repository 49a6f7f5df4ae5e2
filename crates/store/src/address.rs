//! Where Redis is, and how to reach its primaries.

use crate::{
    Error, Result,
    call::key_name,
    connection::{self, Connection, Node},
};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, Value, aio::ConnectionLike};
use std::sync::{Arc, OnceLock};
use tallyhook_core::{Secret, server_url::ServerUrl};
use tallyhook_tls::{Check, Parameters};
use tokio_rustls::TlsConnector;

const PARAMETERS: [&str; 10] = [
    "db",
    "protocol",
    "username",
    "password",
    "sentinel_username",
    "sentinel_password",
    "ssl_cert_reqs",
    "ssl_ca_certs",
    "ssl_certfile",
    "ssl_keyfile",
];
const FILES: Parameters = Parameters {
    authority: "ssl_ca_certs",
    certificate: "ssl_certfile",
    key: "ssl_keyfile",
    setting: "TALLYHOOK_REDIS_CA_FILE",
    keeps_public_authorities: false,
};

#[derive(Clone)]
pub struct Address {
    url: ServerUrl,
    layout: Layout,
    tls: Option<TlsConnector>,
    namespace: String,
    database: i64,
    /// The one in the path, which earlier releases used whatever `?db=` said.
    former_database: i64,
    /// Whether the data was found there.
    uses_former: Arc<OnceLock<bool>>,
}

#[derive(Clone, PartialEq)]
enum Layout {
    Single,
    Socket,
    Cluster,
    /// With the name of the primary.
    Sentinel(String),
}

fn read_layout(url: &ServerUrl) -> Result<Layout, String> {
    let (protocol, layout) = url.scheme.split_once('+').unwrap_or((&url.scheme, ""));
    let layout = match (protocol, layout) {
        ("unix", "") | ("redis", "unix") if url.hosts.is_empty() => return Ok(Layout::Socket),
        ("redis" | "rediss", "") if url.hosts.len() > 1 => {
            return Err("names several hosts; use redis+cluster:// or redis+sentinel://".into());
        }
        ("redis" | "rediss", "") => Layout::Single,
        ("redis" | "rediss", "cluster") => Layout::Cluster,
        ("redis" | "rediss", "sentinel") => {
            Layout::Sentinel(url.path.first().ok_or("must end with the primary's name, like /mymaster")?.clone())
        }
        _ => return Err("must start with redis://, rediss://, redis+cluster://, redis+sentinel:// or unix:///".into()),
    };
    url.require_host().map(|()| layout)
}

fn read_tls(url: &ServerUrl, authority: Option<&str>) -> Result<Option<TlsConnector>, String> {
    let all = Check::AuthorityAndName;
    let checks = [("required", all), ("CERT_REQUIRED", all), ("none", Check::Nothing), ("CERT_NONE", Check::Nothing)];
    let check = url.choice("ssl_cert_reqs", &checks)?.unwrap_or(all);
    if !url.scheme.starts_with("rediss") {
        if !matches!(check, Check::Nothing) {
            url.refuse(&["ssl_cert_reqs"], "without TLS")?;
        }
        return FILES.refuse_in(url).map(|()| None);
    }
    Ok(Some(Arc::new(tallyhook_tls::for_server(url, &FILES, authority, check)?).into()))
}

fn login(user: Option<&str>, password: Option<&str>) -> RedisConnectionInfo {
    let info = user.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(info, RedisConnectionInfo::set_password)
}

impl Address {
    /// `authority` is a private CA's certificate in PEM.
    pub fn parse(text: &str, authority: Option<&str>, namespace: &str) -> Result<Self, String> {
        let url = ServerUrl::parse(text, &PARAMETERS)?;
        let layout = read_layout(&url)?;
        if !matches!(layout, Layout::Sentinel(_)) {
            url.refuse(&["sentinel_username", "sentinel_password"], "without redis+sentinel://")?;
        }
        let in_path = match layout {
            Layout::Socket => None,
            Layout::Sentinel(_) => url.path.get(1),
            Layout::Single | Layout::Cluster => url.path.first(),
        };
        let former_database =
            in_path.map_or(Ok(0), |n| n.parse()).map_err(|_| "has a database that is not a number")?;
        let database = url.number::<u32>("db")?.map_or(former_database, i64::from);
        if layout == Layout::Cluster && database != 0 {
            return Err("names a database, and a cluster has only database 0".into());
        }
        let most_segments = if matches!(layout, Layout::Sentinel(_)) { 2 } else { 1 };
        if layout != Layout::Socket && url.path.len() > most_segments {
            return Err("has more in its path than a database".into());
        }
        // It is between a client and the server, and changes no result.
        url.choice("protocol", &[("2", ()), ("resp2", ()), ("3", ()), ("resp3", ())])?;
        let tls = read_tls(&url, authority)?;
        Ok(Self {
            url,
            layout,
            tls,
            namespace: namespace.into(),
            database,
            former_database,
            uses_former: Arc::default(),
        })
    }

    pub(crate) fn is_cluster(&self) -> bool {
        self.layout == Layout::Cluster
    }

    /// Once it has connected.
    pub(crate) fn warning(&self) -> Option<String> {
        let Self { database, former_database, .. } = self;
        (self.uses_former.get() == Some(&true)).then(|| {
            format!(
                "TALLYHOOK_REDIS_URL says db={database}, but this installation's data is in database {former_database}, \
                 which it keeps using. Change that to db={former_database}."
            )
        })
    }

    pub(crate) async fn connect(&self) -> Result<Connection> {
        let user = self.url.parameter("username").or(self.url.user.as_deref());
        let password = self.url.parameter("password").or(self.url.password.as_ref().map(Secret::expose));
        // `redis-cli` reads a lone word as the password, where other clients read it as a user who needs none.
        if password.is_none()
            && user.is_some()
            && let Ok(connection) = self.connect_as(login(None, user)).await
        {
            return Ok(connection);
        }
        self.connect_as(login(user, password)).await
    }

    async fn connect_as(&self, login: RedisConnectionInfo) -> Result<Connection> {
        if self.is_cluster() {
            return connection::join_cluster(self.nodes(6379, &login)?, self.tls.clone()).await;
        }
        let mut single = self.reach(login.clone().set_db(self.choose_database(&login).await?)).await?;
        let may_join = self.may_join(&mut single).await?;
        Ok(Connection::Single(single, may_join))
    }

    async fn choose_database(&self, login: &RedisConnectionInfo) -> Result<i64> {
        if self.database != self.former_database && self.uses_former.get().is_none() {
            let marker = async |database| -> Result<(Option<String>, Option<String>)> {
                let mut read = redis::cmd("HMGET");
                read.arg(key_name(&self.namespace, 0, "meta")).arg("epoch").arg("is_new");
                Ok(read.query_async(&mut self.reach(login.clone().set_db(database)).await?).await?)
            };
            // One that this release began there is another installation.
            let uses_former = marker(self.database).await?.0.is_none()
                && matches!(marker(self.former_database).await?, (Some(_), None));
            self.uses_former.get_or_init(|| uses_former);
        }
        Ok(if self.uses_former.get() == Some(&true) { self.former_database } else { self.database })
    }

    /// A plain URL may lead to a cluster, or to a proxy of one.
    async fn may_join(&self, connection: &mut Node) -> Result<bool> {
        let mut probe = redis::pipe();
        probe.cmd("MULTI");
        for partition in 0..4 {
            probe.exists(key_name(&self.namespace, partition, "meta"));
        }
        probe.cmd("EXEC");
        let replies = connection.req_packed_commands(&probe, 0, probe.len()).await?;
        let is_refusal = |reply: &Value| matches!(reply, Value::ServerError(error) if ["CROSSSLOT", "MOVED", "NOPERM", "ERR"].contains(&error.code()));
        Ok(!replies.iter().any(is_refusal))
    }

    fn nodes(&self, usual_port: u16, login: &RedisConnectionInfo) -> Result<Vec<ConnectionInfo>> {
        let address =
            |(host, port): &(String, Option<u16>)| ConnectionAddr::Tcp(host.clone(), port.unwrap_or(usual_port));
        self.url.hosts.iter().map(|host| node(address(host), login)).collect()
    }

    async fn dial(&self, node: &ConnectionInfo) -> Result<Node> {
        connection::dial(node, self.tls.clone()).await
    }

    async fn reach(&self, own_login: RedisConnectionInfo) -> Result<Node> {
        match &self.layout {
            Layout::Socket => {
                let path = format!("/{}", self.url.path.join("/"));
                self.dial(&node(ConnectionAddr::Unix(path.into()), &own_login)?).await
            }
            Layout::Sentinel(name) => {
                let login = login(self.url.parameter("sentinel_username"), self.url.parameter("sentinel_password"));
                let ask = |sentinel| Box::pin(self.ask(sentinel, name, &own_login));
                Ok(futures_util::future::select_ok(self.nodes(26379, &login)?.into_iter().map(ask)).await?.0)
            }
            Layout::Single | Layout::Cluster => self.dial(&self.nodes(6379, &own_login)?[0]).await,
        }
    }

    async fn ask(&self, sentinel: ConnectionInfo, name: &str, login: &RedisConnectionInfo) -> Result<Node> {
        let mut sentinel = self.dial(&sentinel).await?;
        let address: Option<(String, u16)> =
            redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg(name).query_async(&mut sentinel).await?;
        let (host, port) = address.ok_or_else(|| Error::Unavailable(format!("no sentinel knows {name:?}")))?;
        let mut primary = self.dial(&node(ConnectionAddr::Tcp(host, port), login)?).await?;
        let info: String = redis::cmd("INFO").arg("replication").query_async(&mut primary).await?;
        if !info.contains("role:master") {
            return Err(Error::Unavailable("a failover is under way".into()));
        }
        Ok(primary)
    }
}

fn node(address: ConnectionAddr, login: &RedisConnectionInfo) -> Result<ConnectionInfo> {
    Ok(address.into_connection_info()?.set_redis_settings(login.clone()))
}

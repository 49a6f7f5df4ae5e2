//! Where RabbitMQ is, and how to reach one of its nodes.

use crate::{Error, Result, sanitizer, within};
use async_compat::Compat;
use lapin::{
    Connection, ConnectionProperties,
    tcp::{AsyncTcpStream, RustlsConnector},
    uri::{AMQPAuthority, AMQPQueryString, AMQPScheme, AMQPUri, AMQPUserInfo, SASLMechanism},
};
use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tallyhook_core::server_url::ServerUrl;
use tallyhook_tls::{Check, Parameters};
use tokio::net::TcpStream;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Seconds. A silent consumer holds the events queue for up to three of these.
const HEARTBEAT: u16 = 3;
const PARAMETERS: [&str; 12] = [
    "connection_attempts",
    "retry_delay",
    "locale",
    "heartbeat",
    "connection_timeout",
    "channel_max",
    "frame_max",
    "auth_mechanism",
    "cacertfile",
    "certfile",
    "keyfile",
    "verify",
];
const FILES: Parameters = Parameters {
    authority: "cacertfile",
    certificate: "certfile",
    key: "keyfile",
    setting: "TALLYHOOK_AMQP_CA_FILE",
    keeps_public_authorities: true,
};

pub(crate) type Stream = AsyncTcpStream<Compat<TcpStream>>;

#[derive(Clone)]
pub(crate) struct Node {
    uri: AMQPUri,
    tls: Option<RustlsConnector>,
}

impl Node {
    pub async fn dial(&self) -> io::Result<Stream> {
        let AMQPAuthority { host, port, .. } = &self.uri.authority;
        let stream = TcpStream::connect((host.as_str(), *port)).await?;
        stream.set_nodelay(true)?;
        let stream = AsyncTcpStream::Plain(Compat::new(stream));
        match &self.tls {
            Some(tls) => stream.into_rustls(tls, host).await,
            None => Ok(stream),
        }
    }

    async fn connect(self, purpose: &str, careful: bool) -> lapin::Result<Connection> {
        let properties = ConnectionProperties::default().with_connection_name(format!("tallyhook {purpose}").into());
        // lapin would dial on a thread of its own, which no timeout of ours could stop.
        let stream = self.dial().await?;
        let stream = std::sync::Mutex::new(Some(if careful { sanitizer::behind_relay(stream)? } else { stream }));
        let hand_over = async move |_, _| {
            let stream = tallyhook_core::health::lock(&stream).take();
            Ok(stream.ok_or(io::Error::from(io::ErrorKind::NotConnected))?)
        };
        Connection::connector(self.uri, lapin::runtime::default_runtime()?, hand_over, properties).await
    }
}

/// The nodes of a cluster, tried in turn from the last one that worked.
#[derive(Clone)]
pub struct Nodes {
    nodes: Vec<Node>,
    preferred: Arc<AtomicUsize>,
}

impl Nodes {
    /// Takes one URL with several hosts, or several URLs, with commas between. `authority` is a private
    /// CA's certificate in PEM.
    pub fn parse(text: &str, authority: Option<String>) -> Result<Self, String> {
        let apart = text.replace(", amqp", ",amqp").replace(",amqp://", "\namqp://").replace(",amqps://", "\namqps://");
        let nodes = apart.split('\n').map(|url| nodes_of(url, authority.as_deref())).collect::<Result<Vec<_>, _>>()?;
        Ok(Self { nodes: nodes.concat(), preferred: Arc::default() })
    }

    pub(crate) fn preferred(&self) -> &Node {
        &self.nodes[self.preferred.load(Ordering::Relaxed)]
    }

    pub(crate) async fn connect(&self, purpose: &str, careful: bool) -> Result<Connection> {
        let first = self.preferred.load(Ordering::Relaxed);
        let mut faults = Vec::new();
        for index in (first..first + self.nodes.len()).map(|turn| turn % self.nodes.len()) {
            let node = self.nodes[index].clone();
            let address = format!("{}:{}", node.uri.authority.host, node.uri.authority.port);
            let limit = node.uri.query.connection_timeout().unwrap_or(CONNECT_TIMEOUT);
            match within(limit, Box::pin(node.connect(purpose, careful))).await {
                Ok(connection) => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return Ok(connection);
                }
                Err(Error::Unavailable(why)) => faults.push(format!("{address}: {why}")),
                Err(_) => faults.push(format!("{address}: it does not speak AMQP 0-9-1")),
            }
        }
        Err(Error::Unavailable(faults.join("; ")))
    }
}

fn read_tls(url: &ServerUrl, authority: Option<&str>) -> Result<Option<RustlsConnector>, String> {
    if url.scheme == "amqp" {
        return FILES.refuse_in(url).and(url.refuse(&["verify"], "without TLS")).map(|()| None);
    }
    let check = url.choice("verify", &[("verify_peer", Check::AuthorityAndName), ("verify_none", Check::Nothing)])?;
    Ok(Some(tallyhook_tls::for_server(url, &FILES, authority, check.unwrap_or(Check::AuthorityAndName))?.into()))
}

fn nodes_of(text: &str, authority: Option<&str>) -> Result<Vec<Node>, String> {
    let url = ServerUrl::parse(text, &PARAMETERS)?;
    let (scheme, usual_port) = match url.scheme.as_str() {
        "amqp" => (AMQPScheme::AMQP, 5672),
        "amqps" => (AMQPScheme::AMQPS, 5671),
        _ => return Err("must start with amqp:// or amqps://".into()),
    };
    url.require_host()?;
    // Tallyhook tries for as long as it takes, which is at least what these ask for.
    url.number::<u32>("connection_attempts")?;
    url.number::<f64>("retry_delay").map_err(|_| "has a retry_delay that is not a number")?;
    // This can only say what is so anyway.
    url.choice("locale", &[("en_US", ())])?;
    let tls = read_tls(&url, authority)?;
    let mechanisms =
        [("plain", SASLMechanism::Plain), ("amqplain", SASLMechanism::AMQPlain), ("external", SASLMechanism::External)];
    let query = AMQPQueryString {
        heartbeat: Some(url.number("heartbeat")?.unwrap_or(HEARTBEAT)),
        connection_timeout: url.number("connection_timeout")?.filter(|milliseconds| *milliseconds > 0),
        channel_max: url.number("channel_max")?,
        frame_max: url.number("frame_max")?,
        auth_mechanism: url.choice("auth_mechanism", &mechanisms)?,
    };
    let userinfo = AMQPUserInfo {
        username: url.user.clone().unwrap_or("guest".into()),
        password: url.password.as_ref().map_or("guest", |secret| secret.expose()).into(),
    };
    let uri = |(host, port): &(String, Option<u16>)| AMQPUri {
        scheme: scheme.clone(),
        authority: AMQPAuthority { userinfo: userinfo.clone(), host: host.clone(), port: port.unwrap_or(usual_port) },
        vhost: if url.path.is_empty() { "/".into() } else { url.path.join("/") },
        query: query.clone(),
    };
    Ok(url.hosts.iter().map(|host| Node { uri: uri(host), tls: tls.clone() }).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uris(text: &str) -> Vec<AMQPUri> {
        Nodes::parse(text, None).unwrap().nodes.into_iter().map(|node| node.uri).collect()
    }

    #[test]
    fn several_addresses_in_either_form() {
        for text in ["amqps://me:p@ss@a,b:1/v", "amqps://me:p%40ss@a/v, amqps://me:p%40ss@b:1/v"] {
            let nodes = uris(text);
            let seen: Vec<_> = nodes.iter().map(|n| (&*n.authority.host, n.authority.port, &*n.vhost)).collect();
            assert_eq!(seen, [("a", 5671, "v"), ("b", 1, "v")]);
            assert!(nodes.iter().all(|node| node.authority.userinfo.password == "p@ss"));
        }
        for root in ["amqp://h", "amqp://h/", "amqp://h/%2f"] {
            assert_eq!(uris(root)[0].vhost, "/");
        }
    }
}

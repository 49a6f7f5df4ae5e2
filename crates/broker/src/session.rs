//! Where RabbitMQ is, and one connection to it.

use crate::{Broker, Error, Result, sanitizer, within};
use futures_util::FutureExt;
use lapin::{
    Channel, Connection, ConnectionProperties,
    tcp::OwnedTLSConfig,
    uri::{AMQPAuthority, AMQPQueryString, AMQPScheme, AMQPUri, AMQPUserInfo},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tallyhook_core::server_url::ServerUrl;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);
/// Seconds. A silent consumer holds the events queue for up to three of these.
const HEARTBEAT: u16 = 3;

/// The nodes of a cluster, tried in turn from the last one that worked.
#[derive(Clone)]
pub struct Nodes {
    nodes: Vec<AMQPUri>,
    authority: Option<String>,
    preferred: Arc<AtomicUsize>,
}

impl Nodes {
    /// Takes one URL with several hosts, or several URLs, with commas between. `authority` is a private
    /// CA's certificate in PEM.
    pub fn parse(text: &str, authority: Option<String>) -> Result<Self, String> {
        let apart = text.replace(", amqp", ",amqp").replace(",amqp://", "\namqp://").replace(",amqps://", "\namqps://");
        let nodes = apart.split('\n').map(nodes_of).collect::<Result<Vec<_>, _>>()?.concat();
        Ok(Self { nodes, authority, preferred: Arc::default() })
    }

    pub(crate) fn preferred(&self) -> (AMQPUri, Option<String>) {
        (self.nodes[self.preferred.load(Ordering::Relaxed)].clone(), self.authority.clone())
    }

    async fn connect(&self, purpose: &str, careful: bool) -> Result<Connection> {
        let first = self.preferred.load(Ordering::Relaxed);
        let mut faults = Vec::new();
        for index in (first..first + self.nodes.len()).map(|turn| turn % self.nodes.len()) {
            let node = self.nodes[index].clone();
            let address = format!("{}:{}", node.authority.host, node.authority.port);
            let properties =
                ConnectionProperties::default().with_connection_name(format!("tallyhook {purpose}").into());
            let tls = OwnedTLSConfig { identity: None, cert_chain: self.authority.clone() };
            let connecting = match careful {
                true => sanitizer::connect(node, tls.cert_chain, properties).boxed(),
                false => Connection::connect_uri_with_config(node, properties, tls, lapin::runtime::default_runtime()?)
                    .boxed(),
            };
            match within(CONNECT_TIMEOUT, connecting).await {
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

fn nodes_of(text: &str) -> Result<Vec<AMQPUri>, String> {
    let url = ServerUrl::parse(text)?;
    let (scheme, usual_port) = match url.scheme.as_str() {
        "amqp" => (AMQPScheme::AMQP, 5672),
        "amqps" => (AMQPScheme::AMQPS, 5671),
        _ => return Err("must start with amqp:// or amqps://".into()),
    };
    let heartbeat = url.parameter("heartbeat").map_or(Ok(HEARTBEAT), |seconds| seconds.parse());
    let query = AMQPQueryString {
        heartbeat: Some(heartbeat.map_err(|_| "has a heartbeat that is not a number of seconds")?),
        connection_timeout: Some(CONNECT_TIMEOUT.as_millis() as u64),
        ..AMQPQueryString::default()
    };
    let userinfo = AMQPUserInfo {
        username: url.user.clone().unwrap_or("guest".into()),
        password: url.password.as_ref().map_or("guest", |secret| secret.expose()).into(),
    };
    let node = |(host, port): &(String, Option<u16>)| AMQPUri {
        scheme: scheme.clone(),
        authority: AMQPAuthority { userinfo: userinfo.clone(), host: host.clone(), port: port.unwrap_or(usual_port) },
        vhost: if url.path.is_empty() { "/".into() } else { url.path.join("/") },
        query: query.clone(),
    };
    Ok(url.hosts.iter().map(node).collect())
}

/// A connection with one channel. Dropping it closes both, which returns whatever was not acknowledged.
pub(crate) struct Session {
    pub connection: Connection,
    pub channel: Channel,
}

impl Session {
    pub fn is_open(&self) -> bool {
        self.connection.status().connected() && self.channel.status().connected()
    }

    /// Closes in good order, so that acknowledgements already sent are kept.
    pub async fn close(self) {
        // A connection that cannot close in time is dropped, which comes to the same.
        let _ = within(Duration::from_secs(2), async {
            self.channel.close(200, "done".into()).await?;
            self.connection.close(200, "done".into()).await
        })
        .await;
    }
}

impl Broker {
    pub(crate) async fn bare_session(&self, purpose: &str, careful: bool) -> Result<Session> {
        let connection = self.0.nodes.connect(purpose, careful).await?;
        let channel = within(CONNECT_TIMEOUT, connection.create_channel()).await?;
        Ok(Session { connection, channel })
    }

    /// Connects, and declares the topology again in case any of it was deleted.
    pub(crate) async fn session(&self, purpose: &str) -> Result<Session> {
        self.session_with(purpose, false).await
    }

    /// A `careful` one is slower, and can read any message.
    pub(crate) async fn session_with(&self, purpose: &str, careful: bool) -> Result<Session> {
        let session = self.bare_session(purpose, careful).await?;
        // One at a time: a second declaration of a new queue is answered before the queue can be used.
        let declare = async {
            let _alone = self.1.lock().await;
            self.declare(&session.channel).await
        };
        within(COMMAND_TIMEOUT, declare).await?;
        Ok(session)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn several_addresses_in_either_form() {
        for text in ["amqps://me:p@ss@a,b:1/v", "amqps://me:p%40ss@a/v, amqps://me:p%40ss@b:1/v"] {
            let nodes = Nodes::parse(text, None).unwrap().nodes;
            let seen: Vec<_> = nodes.iter().map(|n| (&*n.authority.host, n.authority.port, &*n.vhost)).collect();
            assert_eq!(seen, [("a", 5671, "v"), ("b", 1, "v")]);
            assert!(nodes.iter().all(|node| node.authority.userinfo.password == "p@ss"));
        }
        for root in ["amqp://h", "amqp://h/", "amqp://h/%2f"] {
            assert_eq!(Nodes::parse(root, None).unwrap().nodes[0].vhost, "/");
        }
    }
}

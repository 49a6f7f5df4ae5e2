//! Name lookups that hold no thread, so a slow one stalls no other.

use crate::Failure;
use futures_util::future::{Either, select};
use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::{Name, RecordType},
};
use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    pin::pin,
    time::Duration,
};
use tallyhook_core::Invalid;

/// Once one family has an address, how long the other's answer is waited for. Some servers never answer for IPv6;
/// IPv4 gets longer, since many networks have no route for IPv6.
const WAIT_FOR_IPV6: Duration = Duration::from_millis(50);
const WAIT_FOR_IPV4: Duration = Duration::from_secs(1);

pub(crate) struct Resolver(TokioResolver);

impl Resolver {
    pub fn new(servers: &[SocketAddr]) -> Result<Self, Invalid> {
        let using = |servers: &[SocketAddr]| {
            let config = ResolverConfig::from_name_servers(servers.iter().map(name_server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        };
        let mut builder = match servers {
            // With no resolv.conf, the C library asks this machine too.
            [] => TokioResolver::builder_tokio().unwrap_or_else(|_| using(&[(Ipv4Addr::LOCALHOST, 53).into()])),
            _ => using(servers),
        };
        let options = builder.options_mut();
        options.max_active_requests = 16_384;
        // A fixed record should not wait out a long TTL.
        options.positive_max_ttl = Some(Duration::from_secs(300));
        options.negative_max_ttl = Some(Duration::from_secs(5));
        builder.build().map(Self).map_err(|error| Invalid::new("dns_servers", error.to_string()))
    }

    async fn family(&self, name: &Name, kind: RecordType) -> Result<Vec<IpAddr>, Failure> {
        match self.0.lookup(name.clone(), kind).await {
            Ok(found) => Ok(found.answers().iter().filter_map(|record| record.data.ip_addr()).collect()),
            Err(error) if error.is_no_records_found() => Ok(Vec::new()),
            Err(_) => {
                Err(Failure::Unreachable("the host's name servers did not answer, or answered with an error".into()))
            }
        }
    }

    /// A name's addresses, the families in turn. It waits for both only until it has one that is `usable`. A name that
    /// is not `is_absolute` goes through the system's search list.
    pub async fn look_up(
        &self,
        host: &str,
        is_absolute: bool,
        usable: impl Fn(IpAddr) -> bool,
    ) -> Result<Vec<IpAddr>, Failure> {
        // From bytes, since hickory's parser refuses names that the DNS does not, such as those with underscores.
        let mut name =
            Name::from_labels(host.split_terminator('.').map(str::as_bytes)).map_err(|_| Failure::NoSuchHost)?;
        name.set_fqdn(is_absolute);
        let ipv4 = pin!(self.family(&name, RecordType::A));
        let ipv6 = pin!(self.family(&name, RecordType::AAAA));
        let (first, other, wait) = match select(ipv4, ipv6).await {
            Either::Left((first, other)) => (first, other, WAIT_FOR_IPV6),
            Either::Right((first, other)) => (first, other, WAIT_FOR_IPV4),
        };
        let second = match first.iter().flatten().any(|ip| usable(*ip)) {
            true => tokio::time::timeout(wait, other).await.unwrap_or(Ok(Vec::new())),
            false => other.await,
        };
        let mut ranked: Vec<_> =
            [&first, &second].into_iter().flatten().flat_map(|family| family.iter().enumerate()).collect();
        ranked.sort_by_key(|(place, ip)| (*place, ip.is_ipv6()));
        let all: Vec<_> = ranked.into_iter().map(|(_, ip)| *ip).collect();
        if all.is_empty() { first.and(second).and(Err(Failure::NoSuchHost)) } else { Ok(all) }
    }
}

fn name_server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}

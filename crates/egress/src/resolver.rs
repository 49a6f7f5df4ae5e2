//! Name lookups that hold no thread, so a slow one stalls no other. The guard filters here, so the
//! address checked is the address dialled.

use crate::{Failure, Guard};
use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};
use tallyhook_core::Invalid;

#[derive(Clone)]
pub(crate) struct Resolver {
    dns: Arc<TokioResolver>,
    guard: Guard,
}

impl Resolver {
    pub fn new(guard: Guard, servers: &[SocketAddr]) -> Result<Self, Invalid> {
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
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.max_active_requests = 16_384;
        // A mended record should not wait out a long TTL.
        options.positive_max_ttl = Some(Duration::from_secs(300));
        options.negative_max_ttl = Some(Duration::from_secs(5));
        let dns = builder.build().map_err(|error| Invalid::new("dns_servers", error.to_string()))?;
        Ok(Self { dns: Arc::new(dns), guard })
    }

    /// The name's permitted addresses, and whether it has others.
    pub async fn permitted(&self, name: &str) -> Result<(Vec<SocketAddr>, bool), Failure> {
        let found = self.dns.lookup_ip(name).await.map_err(|error| {
            Failure::Unreachable(
                if error.is_no_records_found() { "host name not found" } else { "DNS lookup failed" }.into(),
            )
        })?;
        let permitted: Vec<_> = found.iter().filter(|ip| self.guard.permits(*ip)).map(|ip| (ip, 0).into()).collect();
        let has_others = permitted.len() < found.iter().count();
        if permitted.is_empty() { Err(Failure::Forbidden) } else { Ok((permitted, has_others)) }
    }
}

fn name_server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move { Ok(Box::new(resolver.permitted(name.as_str()).await?.0.into_iter()) as Addrs) })
    }
}

//! The guarded HTTP client. Every request that a user's setting can aim goes through here.

mod answer;
mod connection;
mod dial;
mod endpoint;
mod failure;
mod guard;
mod oauth;
mod pool;
mod resolver;
mod tls;
mod transport;

pub use answer::Answer;
pub use endpoint::Endpoint;
pub use failure::Failure;
pub use guard::Guard;

use dial::{Dialer, Origin, Proxy};
use pool::Pool;
use quick_cache::sync::Cache;
use resolver::Resolver;
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tallyhook_core::{Invalid, Secret, Spec, ids, subscription::Tls, subscription::parse_url};
use tls::Trust;

const LOOKUP_AT_CREATION: Duration = Duration::from_secs(2);
const POOLS_SHARED: usize = 20_000;
const TRUSTS_SHARED: usize = 1024;

#[derive(Clone, Default)]
pub struct Config {
    pub guard: Guard,
    pub proxy: Option<Secret>,
    /// In place of the system's.
    pub dns_servers: Vec<SocketAddr>,
}

#[derive(Clone)]
pub struct Egress(Arc<Inner>);

struct Inner {
    dialer: Dialer,
    /// By a hash of the TLS settings.
    trusts: Cache<[u8; 32], Trust>,
    /// Subscriptions with the same origin and TLS settings share their connections.
    pools: Cache<(Origin, [u8; 32]), Arc<Pool>>,
}

impl Egress {
    pub fn new(config: Config) -> Result<Self, Invalid> {
        // The first reads the public authorities, which no delivery should wait for.
        let trust = Trust::new(None)?;
        let proxy = config.proxy.map(|url| {
            let url = parse_url(url.expose(), "proxy_url")?;
            Ok::<_, Invalid>(Proxy { origin: Origin::of(&url), authorization: transport::basic_of(&url), trust })
        });
        let dialer =
            Dialer { resolver: Resolver::new(&config.dns_servers)?, guard: config.guard, proxy: proxy.transpose()? };
        Ok(Self(Arc::new(Inner { dialer, trusts: Cache::new(TRUSTS_SHARED), pools: Cache::new(POOLS_SHARED) })))
    }

    /// Refuses a subscription whose URLs lead to a forbidden address. A name that does not resolve
    /// yet passes, since every connection is checked again.
    pub async fn vet(&self, spec: &Spec) -> Result<(), Invalid> {
        let token_url = spec.oauth2.iter().map(|oauth2| (&oauth2.token_url, "oauth2.token_url"));
        for (text, field) in [(&spec.url, "url")].into_iter().chain(token_url).collect::<Vec<_>>() {
            let url = parse_url(text, field)?;
            if let Ok(Err(refusal)) =
                tokio::time::timeout(LOOKUP_AT_CREATION, self.0.dialer.screen(&Origin::of(&url).host)).await
            {
                return Err(Invalid::new(field, refusal.to_string()));
            }
        }
        Ok(())
    }

    fn pool(&self, origin: Origin, tls: Option<&Tls>) -> Result<Arc<Pool>, Invalid> {
        let settings = ids::digest(&[serde_json::json!(tls).to_string().as_bytes()]);
        self.0.pools.get_or_insert_with(&(origin.clone(), settings), || {
            let trust = self.0.trusts.get_or_insert_with(&settings, || Trust::new(tls))?;
            Ok(Arc::new(Pool::new(origin, trust)))
        })
    }
}

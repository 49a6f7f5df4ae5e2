//! The guarded HTTP client. Every request that a user's setting can aim goes through here.

mod answer;
mod endpoint;
mod failure;
mod guard;
mod oauth;
mod resolver;
mod tls;
mod transport;

pub use answer::Answer;
pub use endpoint::Endpoint;
pub use failure::Failure;
pub use guard::Guard;

use quick_cache::sync::Cache;
use resolver::Resolver;
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tallyhook_core::{Invalid, Secret, Span, Spec, ids, subscription::Tls, subscription::parse_url};
use url::{Host, Url};

const LOOKUP_AT_CREATION: Duration = Duration::from_secs(2);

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
    guard: Guard,
    resolver: Resolver,
    proxy: Option<reqwest::Proxy>,
    roots: Arc<rustls::RootCertStore>,
    /// Subscriptions with the same connect timeout and TLS settings share a pool of connections.
    clients: Cache<(Option<u64>, [u8; 32]), reqwest::Client>,
}

impl Egress {
    pub fn new(config: Config) -> Result<Self, Invalid> {
        let proxy = config.proxy.map(|url| {
            reqwest::Proxy::all(parse_url(url.expose(), "proxy_url")?)
                .map_err(|_| Invalid::new("proxy_url", "must be like http://proxy:3128"))
        });
        Ok(Self(Arc::new(Inner {
            resolver: Resolver::new(config.guard.clone(), &config.dns_servers)?,
            guard: config.guard,
            proxy: proxy.transpose()?,
            roots: tls::system_roots(),
            clients: Cache::new(1024),
        })))
    }

    /// Refuses a subscription whose URLs lead to a forbidden address. A name that does not resolve
    /// yet passes, since every connection is checked again.
    pub async fn vet(&self, spec: &Spec) -> Result<(), Invalid> {
        let token_url = spec.oauth2.iter().map(|oauth2| (&oauth2.token_url, "oauth2.token_url"));
        for (text, field) in [(&spec.url, "url")].into_iter().chain(token_url).collect::<Vec<_>>() {
            let url = parse_url(text, field)?;
            if let Ok(Err(refusal)) = tokio::time::timeout(LOOKUP_AT_CREATION, self.screen(&url)).await {
                return Err(Invalid::new(field, refusal.to_string()));
            }
        }
        Ok(())
    }

    /// Checks a literal address, which no resolver will see.
    fn screen_literal(&self, url: &Url) -> Result<(), Failure> {
        match url.host() {
            Some(Host::Ipv4(ip)) if !self.0.guard.permits(ip.into()) => Err(Failure::Forbidden),
            Some(Host::Ipv6(ip)) if !self.0.guard.permits(ip.into()) => Err(Failure::Forbidden),
            _ => Ok(()),
        }
    }

    /// Checks a name too, as far as it resolves from here.
    async fn screen(&self, url: &Url) -> Result<(), Failure> {
        let Some(name) = url.domain() else { return self.screen_literal(url) };
        match self.0.resolver.permitted(name).await {
            Err(Failure::Forbidden) => Err(Failure::Forbidden),
            // A proxy picks among them itself.
            Ok((_, true)) if self.0.proxy.is_some() => Err(Failure::Forbidden),
            _ => Ok(()),
        }
    }

    fn client(&self, connect_timeout: Option<Span>, tls: Option<&Tls>) -> Result<reqwest::Client, Invalid> {
        let identity = ids::digest(&[serde_json::json!(tls).to_string().as_bytes()]);
        self.0.clients.get_or_insert_with(&(connect_timeout.map(|span| span.0), identity), || {
            let mut builder = reqwest::Client::builder()
                .tls_backend_preconfigured(tls::config(&self.0.roots, tls)?)
                .redirect(reqwest::redirect::Policy::none())
                .retry(reqwest::retry::never())
                .no_proxy()
                .connector_layer(tower::util::MapRequestLayer::new(transport::note_new_connection))
                .pool_idle_timeout(Duration::from_secs(30))
                .http1_title_case_headers()
                .http1_max_headers(400)
                .http1_ignore_invalid_headers_in_responses(true)
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .http1_allow_spaces_after_header_name_in_responses(true);
            // The proxy itself may be private; endpoints are then screened before each request.
            builder = match &self.0.proxy {
                Some(proxy) => builder.proxy(proxy.clone()),
                None => builder.dns_resolver(self.0.resolver.clone()),
            };
            if let Some(limit) = connect_timeout {
                builder = builder.connect_timeout(limit.duration());
            }
            builder.build().map_err(|error| Invalid::new("tls", error.to_string()))
        })
    }
}

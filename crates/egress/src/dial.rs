//! Opening a connection: the address guard, a race among a name's addresses, a proxy, and TLS.

use crate::{Failure, Guard, resolver::Resolver, tls::Trust};
use futures_util::{StreamExt, stream::FuturesUnordered};
use http::HeaderValue;
use std::{net::IpAddr, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};
use url::{Host, Url};

/// How long one address has before the next is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_ADDRESSES: usize = 16;
const LONGEST_PROXY_ANSWER: usize = 16 << 10;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// What connections can be shared by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub is_tls: bool,
    pub host: Host,
    pub port: u16,
}

impl Origin {
    /// Of an http or https URL.
    pub fn of(url: &Url) -> Self {
        let host = url.host().map_or(Host::Domain(String::new()), |host| host.to_owned());
        Self { is_tls: url.scheme() == "https", host, port: url.port_or_known_default().unwrap_or_default() }
    }
}

pub(crate) struct Proxy {
    pub origin: Origin,
    pub authorization: Option<HeaderValue>,
    pub trust: Trust,
}

pub(crate) struct Dialer {
    pub guard: Guard,
    pub resolver: Resolver,
    pub proxy: Option<Proxy>,
}

impl Dialer {
    /// A customer's name is absolute. The search list could lead it to a stranger, so that serves only to find the
    /// operator's own services, in the networks that they have allowed.
    async fn look_up(&self, name: &str) -> Result<Vec<IpAddr>, Failure> {
        match self.resolver.look_up(name, true, |ip| self.guard.permits(ip)).await {
            Err(failure @ Failure::NoSuchHost) if self.guard.allows_any() && !name.ends_with('.') => {
                let mut found =
                    self.resolver.look_up(name, false, |ip| self.guard.allows(ip)).await.unwrap_or_default();
                found.retain(|ip| self.guard.allows(*ip));
                if found.is_empty() { Err(failure) } else { Ok(found) }
            }
            outcome => outcome,
        }
    }

    /// A host's permitted addresses, and whether it has others.
    async fn addresses(&self, host: &Host) -> Result<(Vec<IpAddr>, bool), Failure> {
        let all = match host {
            Host::Domain(name) => self.look_up(name).await?,
            Host::Ipv4(ip) => vec![(*ip).into()],
            Host::Ipv6(ip) => vec![(*ip).into()],
        };
        let permitted: Vec<_> = all.iter().copied().filter(|ip| self.guard.permits(*ip)).collect();
        let has_others = permitted.len() < all.len();
        if permitted.is_empty() { Err(Failure::Forbidden) } else { Ok((permitted, has_others)) }
    }

    /// Checks a host as far as it resolves from here.
    pub async fn screen(&self, host: &Host) -> Result<(), Failure> {
        match self.addresses(host).await {
            Err(Failure::Forbidden) => Err(Failure::Forbidden),
            // A proxy picks among them itself.
            Ok((_, true)) if self.proxy.is_some() => Err(Failure::Forbidden),
            _ => Ok(()),
        }
    }

    /// Without a proxy, the addresses that were checked are the ones dialled.
    pub async fn open(&self, origin: &Origin, trust: &Trust) -> Result<Box<dyn Stream>, Failure> {
        let stream = match &self.proxy {
            None => Box::new(race(self.addresses(&origin.host).await?.0, origin.port).await?),
            Some(proxy) => {
                proxy.open(origin).await.map_err(|why| Failure::Unreachable(format!("the proxy failed: {why}")))?
            }
        };
        if origin.is_tls { trust.secure(&origin.host, stream).await } else { Ok(stream) }
    }
}

/// The first of the addresses to answer.
async fn race(addresses: Vec<IpAddr>, port: u16) -> Result<TcpStream, Failure> {
    let mut waiting = addresses.into_iter().take(MOST_ADDRESSES);
    let mut running = FuturesUnordered::new();
    let mut first_failure = None;
    loop {
        running.extend(waiting.next().map(|ip| TcpStream::connect((ip, port))));
        match tokio::time::timeout(HEAD_START, running.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream.set_nodelay(true).map(|()| stream)?),
            Ok(Some(Err(error))) => drop(first_failure.get_or_insert(error)),
            Ok(None) => return Err(first_failure.map_or(Failure::Closed, Failure::from)),
            Err(_) => {}
        }
    }
}

impl Proxy {
    /// The operator chose it, so it may be private.
    async fn open(&self, to: &Origin) -> Result<Box<dyn Stream>, Failure> {
        let Origin { is_tls, host, port } = &self.origin;
        let found = tokio::net::lookup_host(format!("{host}:{port}")).await.map_err(|_| Failure::NoSuchHost)?;
        let mut stream: Box<dyn Stream> = Box::new(race(found.map(|address| address.ip()).collect(), *port).await?);
        if *is_tls {
            stream = self.trust.secure(host, stream).await?;
        }
        if to.is_tls {
            self.tunnel(&mut stream, to).await?;
        }
        Ok(stream)
    }

    async fn tunnel(&self, stream: &mut impl Stream, Origin { host, port, .. }: &Origin) -> Result<(), Failure> {
        let login = self
            .authorization
            .iter()
            .flat_map(HeaderValue::to_str)
            .map(|text| format!("Proxy-Authorization: {text}\r\n"));
        let login = login.collect::<String>();
        let agent = tallyhook_core::headers::USER_AGENT;
        let request =
            format!("CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\nUser-Agent: {agent}\r\n{login}\r\n");
        stream.write_all(request.as_bytes()).await?;
        // The endpoint says nothing until it is greeted, so all that comes is the proxy's.
        let mut answer = Vec::with_capacity(1024);
        while !answer.windows(4).any(|end| end == b"\r\n\r\n") && answer.len() < LONGEST_PROXY_ANSWER {
            if stream.read_buf(&mut answer).await? == 0 {
                return Err(Failure::Closed);
            }
        }
        match crate::answer::status_in(&answer) {
            Some(200..300) => Ok(()),
            Some(status) => Err(Failure::Unreachable(format!("it answered {status} to a request for a tunnel"))),
            None => Err(Failure::NotHttp),
        }
    }
}

//! What the audit trail needs of every request: where it came from, and that its client cannot cut it short.

use crate::{Shared, fault::Fault, server::Peer};
use axum::{
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode},
    middleware::Next,
    response::{IntoResponse, Response},
};
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};

/// The last address that is no trusted proxy's. Whatever stands before it, the client may have written itself.
fn client_address(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> IpAddr {
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut address = peer.to_canonical();
    while proxies.iter().any(|network| network.contains(&address))
        && let Some(earlier) = hops.next().and_then(parse_hop)
    {
        address = earlier.to_canonical();
    }
    address
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(hop).ok()?.trim();
    text.parse().ok().or_else(|| text.parse().ok().map(|address: SocketAddr| address.ip()))
}

/// Two vendors' formats change subscriptions by GET.
fn may_change_things(request: &Request) -> bool {
    let path = request.uri().path();
    request.method() != Method::GET || path.starts_with("/compat/sns/") || path.starts_with("/compat/tabs/")
}

pub(crate) async fn attribute(State(app): State<Shared>, request: Request, next: Next) -> Response {
    let Some(&Peer(peer)) = request.extensions().get() else { return next.run(request).await };
    let address = client_address(peer, request.headers(), &app.config.trusted_proxies);
    let must_finish = may_change_things(&request);
    let work = tallyhook_ops::from_address(address, next.run(request));
    if !must_finish {
        return work.await;
    }
    // In a task of its own, or a client could hang up between a change and its entry.
    let failure = |_| Fault::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed").into_response();
    tokio::spawn(work).await.unwrap_or_else(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_trusted_proxies_have_added_is_believed() {
        let proxies = ["10.0.0.0/8".parse().unwrap()];
        for (peer, forwarded, client) in [
            ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
            ("::ffff:10.0.0.1", "203.0.113.9, 198.51.100.1:443, 10.0.0.2", "198.51.100.1"),
            ("10.0.0.1", "203.0.113.9, nonsense", "10.0.0.1"),
        ] {
            let headers = HeaderMap::from_iter([("x-forwarded-for".parse().unwrap(), forwarded.parse().unwrap())]);
            assert_eq!(client_address(peer.parse().unwrap(), &headers, &proxies).to_string(), client);
        }
    }
}

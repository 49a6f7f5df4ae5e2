//! An HTTP server that gives slow clients a deadline, and finishes its requests when it stops.

use axum::Router;
use hyper::{
    Request,
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use std::{net::IpAddr, time::Duration};
use tallyhook_core::health::Part;
use tokio::net::TcpListener;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

/// Also how long an idle connection is kept: above the usual minute of load balancers, which would
/// otherwise send on one just as it closes.
const HEAD_TIMEOUT: Duration = Duration::from_secs(75);
const HEAD_BYTES: usize = 64 << 10;
const DRAIN: Duration = Duration::from_secs(20);

/// Every request carries it, so that one which only waits can answer early.
#[derive(Clone)]
pub(crate) struct Stopping(pub CancellationToken);

/// Every request carries the address that its connection comes from.
#[derive(Clone, Copy)]
pub(crate) struct Peer(pub IpAddr);

pub async fn serve(listener: TcpListener, router: Router, stop: CancellationToken) {
    let router = router.layer(axum::middleware::from_fn(crate::unread::finish_body));
    let router = router.layer(axum::Extension(Stopping(stop.clone())));
    let connections = TaskTracker::new();
    let health = Part::new("listener");
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(HEAD_BYTES);
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let Some((stream, peer)) = health.watch(accepted) else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        // Failing here only costs latency.
        let _ = stream.set_nodelay(true);
        let routes = TowerToHyperService::new(router.clone());
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(Peer(peer.ip()));
            routes.call(request)
        });
        let connection = http.serve_connection(TokioIo::new(stream), service);
        let stop = stop.clone();
        connections.spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                // The client's errors are the client's.
                let _ = tokio::time::timeout(DRAIN, connection).await;
            }
        });
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

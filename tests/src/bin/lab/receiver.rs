//! The benchmark's receiver: answers 200, and notes when each event arrived and when it was published.

use axum::body::Body;
use hyper::{Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use std::{
    convert::Infallible,
    sync::{Arc, LazyLock, Mutex},
    time::{Duration, Instant},
};
use tokio::net::TcpSocket;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

/// Followed in a payload by twelve digits: when it was published. No dialect's escaping changes it.
pub const STAMP: &str = "SENT_AT_";

/// Microseconds since this program began.
pub fn clock() -> u64 {
    static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);
    BEGAN.elapsed().as_micros() as u64
}

#[derive(Default)]
pub struct Arrivals {
    /// When each arrived, and how long after it was published.
    pub times: Vec<(u64, u32)>,
    /// Of the times of publishing, which shows an event that came in another's place.
    pub checksum: u64,
    /// Links that SNS wants fetched.
    pub confirmations: Vec<String>,
}

pub struct Receiver {
    pub url: String,
    pub arrivals: Arc<Mutex<Arrivals>>,
    _stop: DropGuard,
}

impl Receiver {
    pub fn start(delay: Duration, tls: Option<TlsAcceptor>) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(4096).unwrap();
        let stop = CancellationToken::new();
        let arrivals = Arc::<Mutex<Arrivals>>::default();
        let url = format!("{}://{}/", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let receiver = Self { url, arrivals: arrivals.clone(), _stop: stop.clone().drop_guard() };
        tokio::spawn(stop.run_until_cancelled_owned(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let arrivals = arrivals.clone();
                let tls = tls.clone();
                let service = service_fn(move |request| answer(request, arrivals.clone(), delay));
                tokio::spawn(async move {
                    match tls {
                        None => http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok(),
                        Some(tls) => http1::Builder::new()
                            .serve_connection(TokioIo::new(tls.accept(stream).await.ok()?), service)
                            .await
                            .ok(),
                    }
                });
            }
        }));
        receiver
    }

    pub fn count(&self) -> u64 {
        self.arrivals.lock().unwrap().times.len() as u64
    }
}

async fn answer(
    request: Request<Incoming>,
    arrivals: Arc<Mutex<Arrivals>>,
    delay: Duration,
) -> Result<Response<Body>, Infallible> {
    let body = axum::body::to_bytes(Body::new(request.into_body()), usize::MAX).await.unwrap_or_default();
    let text = std::str::from_utf8(&body).unwrap();
    let now = clock();
    {
        let mut arrivals = arrivals.lock().unwrap();
        for (at, _) in text.match_indices(STAMP) {
            let sent: u64 = text[at + STAMP.len()..][..12].parse().unwrap();
            arrivals.times.push((now, (now - sent) as u32));
            arrivals.checksum += sent;
        }
        if text.starts_with("{\n  \"Type\" : \"Subscription") {
            let message: serde_json::Value = serde_json::from_str(text).unwrap();
            arrivals.confirmations.push(message["SubscribeURL"].as_str().unwrap().into());
        }
    }
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    Ok(Response::new(Body::empty()))
}

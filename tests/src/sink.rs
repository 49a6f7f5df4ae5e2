//! A receiver that records what arrives, and answers as a test tells it to.

use crate::until;
use axum::body::{Body, Bytes};
use hyper::{HeaderMap, Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;
use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::net::TcpSocket;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

#[derive(Debug, Clone)]
pub struct Hit {
    pub at: Instant,
    pub method: String,
    /// With its query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// 1 for the first request with this `Webhook-Id`.
    pub attempt: usize,
    /// How many requests to this path were open, this one included.
    pub open: usize,
    /// Which connection it came on.
    pub connection: usize,
}

impl Hit {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn numbers(&self) -> Vec<u64> {
        self.header("webhook-increment-id").split(',').filter_map(|number| number.parse().ok()).collect()
    }

    /// Its first number; 0 if it has none.
    pub fn number(&self) -> u64 {
        self.numbers().first().copied().unwrap_or(0)
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// By the official Standard Webhooks library.
    pub fn verifies(&self, secret: &str) -> bool {
        standardwebhooks::Webhook::new(secret).unwrap().verify(&self.body, &self.headers).is_ok()
    }
}

pub struct Reply {
    response: Response<Body>,
    delay: Duration,
}

impl Reply {
    pub fn status(code: u16) -> Self {
        Self { response: Response::builder().status(code).body(Body::empty()).unwrap(), delay: Duration::ZERO }
    }

    /// 200 if `good`, or else `code`.
    pub fn ok_or(good: bool, code: u16) -> Self {
        Self::status(if good { 200 } else { code })
    }

    pub fn never() -> Self {
        Self::status(200).after(86_400_000)
    }

    pub fn after(self, milliseconds: u64) -> Self {
        Self { delay: Duration::from_millis(milliseconds), ..self }
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.response.headers_mut().append(name, value.parse().unwrap());
        self
    }

    pub fn body(mut self, body: impl Into<Body>) -> Self {
        *self.response.body_mut() = body.into();
        self
    }
}

type Behaviour = Arc<dyn Fn(&Hit) -> Reply + Send + Sync>;

struct State {
    behaviour: Behaviour,
    keep: bool,
    hits: Vec<Hit>,
    attempts: HashMap<String, usize>,
    open: HashMap<String, usize>,
}

/// Stops listening, and cuts its connections, when dropped.
pub struct Sink {
    pub port: u16,
    state: Arc<Mutex<State>>,
    scheme: &'static str,
    _stop: DropGuard,
}

/// Counts a request as open until it is answered or its client hangs up.
struct Open(Arc<Mutex<State>>, String);

impl Drop for Open {
    fn drop(&mut self) {
        *self.0.lock().unwrap().open.entry(self.1.clone()).or_default() -= 1;
    }
}

impl Sink {
    pub fn ok() -> Self {
        Self::new(|_| Reply::status(200))
    }

    pub fn new(behaviour: impl Fn(&Hit) -> Reply + Send + Sync + 'static) -> Self {
        Self::at(0, None, behaviour)
    }

    pub fn at(port: u16, tls: Option<TlsAcceptor>, behaviour: impl Fn(&Hit) -> Reply + Send + Sync + 'static) -> Self {
        // It may hold thousands of connections. A system that refuses keeps its limit.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(10_240)), maximum });
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], port).into()).unwrap();
        let listener = socket.listen(4096).unwrap();
        let state = State {
            behaviour: Arc::new(behaviour),
            keep: true,
            hits: Vec::new(),
            attempts: HashMap::new(),
            open: HashMap::new(),
        };
        let state = Arc::new(Mutex::new(state));
        let stop = CancellationToken::new();
        let scheme = if tls.is_some() { "https" } else { "http" };
        let sink = Self {
            port: listener.local_addr().unwrap().port(),
            state: state.clone(),
            scheme,
            _stop: stop.clone().drop_guard(),
        };
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            for connection in 0.. {
                let (stream, _) = listener.accept().await.unwrap();
                let _ = stream.set_nodelay(true);
                let state = state.clone();
                let tls = tls.clone();
                let service = service_fn(move |request| answer(state.clone(), connection, request));
                tokio::spawn(stop.child_token().run_until_cancelled_owned(async move {
                    match tls {
                        None => http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok(),
                        Some(tls) => {
                            let stream = TokioIo::new(tls.accept(stream).await.ok()?);
                            http1::Builder::new().serve_connection(stream, service).await.ok()
                        }
                    }
                }));
            }
        }));
        sink
    }

    /// For heavy load, where the behaviour keeps its own accounts.
    pub fn forgetful(self) -> Self {
        self.state.lock().unwrap().keep = false;
        self
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://127.0.0.1:{}{path}", self.scheme, self.port)
    }

    pub fn behave(&self, behaviour: impl Fn(&Hit) -> Reply + Send + Sync + 'static) {
        self.state.lock().unwrap().behaviour = Arc::new(behaviour);
    }

    pub fn count(&self) -> usize {
        self.state.lock().unwrap().hits.len()
    }

    /// Requests that are not answered yet.
    pub fn open(&self) -> usize {
        self.state.lock().unwrap().open.values().sum()
    }

    pub fn hits(&self) -> Vec<Hit> {
        self.state.lock().unwrap().hits.clone()
    }

    pub fn hits_on(&self, path: &str) -> Vec<Hit> {
        self.state.lock().unwrap().hits.iter().filter(|hit| hit.path == path).cloned().collect()
    }

    /// The numbers in order of arrival.
    pub fn numbers(&self) -> Vec<u64> {
        self.hits().iter().flat_map(Hit::numbers).collect()
    }

    /// Waits for at least `count` requests.
    pub async fn wait(&self, count: usize) -> Vec<Hit> {
        until(&format!("{count} requests"), async || self.count() >= count).await;
        self.hits()
    }
}

async fn answer(
    state: Arc<Mutex<State>>,
    connection: usize,
    request: Request<Incoming>,
) -> Result<Response<Body>, Infallible> {
    let (parts, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(Body::new(body), usize::MAX).await else {
        return Ok(Reply::status(400).response);
    };
    let method = parts.method.to_string();
    let path = parts.uri.to_string();
    let mut hit =
        Hit { at: Instant::now(), method, path, headers: parts.headers, body, attempt: 0, open: 0, connection };
    let (reply, _open) = {
        let mut locked = state.lock().unwrap();
        let count = |counts: &mut HashMap<String, usize>, key: &str| {
            *counts.entry(key.into()).and_modify(|n| *n += 1).or_insert(1)
        };
        let open = locked.keep.then(|| {
            hit.attempt = count(&mut locked.attempts, hit.header("webhook-id"));
            hit.open = count(&mut locked.open, &hit.path);
            locked.hits.push(hit.clone());
            Open(state.clone(), hit.path.clone())
        });
        ((locked.behaviour)(&hit), open)
    };
    if !reply.delay.is_zero() {
        tokio::time::sleep(reply.delay).await;
    }
    Ok(reply.response)
}

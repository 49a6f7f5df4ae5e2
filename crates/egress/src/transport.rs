//! Guarded requests to one URL, over a pool of connections.

use crate::{
    Answer, Egress, Failure,
    connection::{Connection, Reading},
    dial::Origin,
    pool::Pool,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Uri, header};
use http_body_util::Full;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use std::{sync::Arc, time::Duration};
use tallyhook_core::{Invalid, Span, subscription::Tls};
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

/// What a URL may keep as it is, and a request's first line may not.
const NOT_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'`').add(b'<').add(b'>');

pub(crate) fn basic(user: &[u8], password: &[u8]) -> HeaderValue {
    let text = format!("Basic {}", STANDARD.encode([user, b":", password].concat()));
    HeaderValue::try_from(text).expect("base64 is a valid header value")
}

/// The credentials in a URL.
pub(crate) fn basic_of(url: &Url) -> Option<HeaderValue> {
    let decoded = |text: &str| percent_decode_str(text).collect::<Vec<_>>();
    (!url.username().is_empty() || url.password().is_some())
        .then(|| basic(&decoded(url.username()), &decoded(url.password().unwrap_or_default())))
}

pub(crate) struct Transport {
    egress: Egress,
    pool: Arc<Pool>,
    target: Uri,
    /// For every request that has none of that name.
    usual_headers: HeaderMap,
    connect_timeout: Option<Duration>,
}

impl Transport {
    /// `field` is where the user wrote the URL.
    pub fn new(
        egress: &Egress,
        url: &Url,
        field: &str,
        tls: Option<&Tls>,
        connect_timeout: Option<Span>,
    ) -> Result<Self, Invalid> {
        let origin = Origin::of(url);
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let unfit = || Invalid::new(field, "holds a character that a request cannot carry; percent-encode it");
        let path = utf8_percent_encode(&url[Position::BeforePath..Position::AfterQuery], NOT_IN_TARGET);
        let mut usual_headers = HeaderMap::new();
        usual_headers.insert(header::HOST, host.parse().map_err(|_| unfit())?);
        usual_headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
        usual_headers.insert(header::USER_AGENT, HeaderValue::from_static(tallyhook_core::headers::USER_AGENT));
        // A proxy is given plain requests whole, and a tunnel for the others.
        let proxy = egress.0.dialer.proxy.as_ref().filter(|_| !origin.is_tls);
        usual_headers.extend(proxy.and_then(|proxy| Some((header::PROXY_AUTHORIZATION, proxy.authorization.clone()?))));
        let target = if proxy.is_some() { format!("http://{host}{path}") } else { path.to_string() };
        Ok(Self {
            egress: egress.clone(),
            pool: egress.pool(origin, tls)?,
            target: target.parse().map_err(|_| unfit())?,
            usual_headers,
            connect_timeout: connect_timeout.map(Span::duration),
        })
    }

    pub async fn request(
        &self,
        method: &Method,
        headers: &HeaderMap,
        body: &Bytes,
        reading: Reading,
        deadline: Instant,
    ) -> Result<Answer, Failure> {
        let dialer = &self.egress.0.dialer;
        if dialer.proxy.is_some() {
            let screened = Box::pin(timeout_at(deadline, dialer.screen(&self.pool.origin.host))).await;
            screened.map_err(|_| Failure::ConnectTimedOut)??;
        }
        let mut pooled = self.pool.take();
        loop {
            let was_pooled = pooled.is_some();
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(deadline)).await?,
            };
            match connection.send(self.build(method, headers, body), reading, deadline).await {
                // It closed just as it was used, or held the rest of an earlier answer. That says nothing of this one.
                Err(Failure::Closed | Failure::NotHttp) if was_pooled => {}
                outcome => {
                    self.pool.put(connection);
                    return outcome;
                }
            }
        }
    }

    async fn connect(&self, deadline: Instant) -> Result<Connection, Failure> {
        let deadline = self.connect_timeout.map_or(deadline, |limit| deadline.min(Instant::now() + limit));
        let opened = timeout_at(deadline, self.egress.0.dialer.open(&self.pool.origin, &self.pool.trust)).await;
        Connection::new(opened.map_err(|_| Failure::ConnectTimedOut)??).await
    }

    fn build(&self, method: &Method, headers: &HeaderMap, body: &Bytes) -> Request<Full<Bytes>> {
        let mut request = Request::new(Full::new(body.clone()));
        (*request.method_mut(), *request.uri_mut()) = (method.clone(), self.target.clone());
        let all = request.headers_mut();
        all.reserve(self.usual_headers.len() + headers.len() + 1);
        for (name, value) in self.usual_headers.iter().chain(headers) {
            all.insert(name, value.clone());
        }
        if method == Method::POST {
            all.insert(header::CONTENT_LENGTH, body.len().into());
        }
        request
    }
}

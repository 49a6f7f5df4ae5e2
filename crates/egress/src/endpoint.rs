//! One subscription's URL and credentials, ready to send to.

use crate::{Answer, Egress, Failure, oauth::Tokens};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header::AUTHORIZATION};
use percent_encoding::percent_decode_str;
use std::{cell::Cell, time::Duration};
use tallyhook_core::{Invalid, Span, Spec, limits, subscription::parse_url};
use tokio::time::{Instant, timeout_at};
use url::Url;

/// How long a body may take after its status line.
const BODY_WAIT: Duration = Duration::from_millis(500);

tokio::task_local! {
    static DIALLED: Cell<bool>;
}

/// Runs as a connection is opened, in the task of the request that needs it.
pub(crate) fn note_new_connection<T>(destination: T) -> T {
    // Outside a request there is no one to tell.
    let _ = DIALLED.try_with(|dialled| dialled.set(true));
    destination
}

pub struct Endpoint {
    egress: Egress,
    client: reqwest::Client,
    url: Url,
    basic: Option<HeaderValue>,
    tokens: Option<Tokens>,
    timeout: Duration,
}

impl Egress {
    pub fn endpoint(&self, spec: &Spec, connect_timeout: Option<Span>) -> Result<Endpoint, Invalid> {
        let mut url = parse_url(&spec.url, "url")?;
        let decoded = |text: &str| percent_decode_str(text).collect::<Vec<_>>();
        let basic = (!url.username().is_empty() || url.password().is_some())
            .then(|| basic(&decoded(url.username()), &decoded(url.password().unwrap_or_default())));
        // Both setters fail only for URLs without a host, which http and https always have.
        let _ = (url.set_username(""), url.set_password(None));
        Ok(Endpoint {
            egress: self.clone(),
            client: self.client(connect_timeout, spec.tls.as_ref())?,
            url,
            basic,
            tokens: spec.oauth2.as_ref().map(Tokens::new).transpose()?,
            timeout: spec.timeout.duration(),
        })
    }
}

pub(crate) fn basic(user: &[u8], password: &[u8]) -> HeaderValue {
    let text = format!("Basic {}", STANDARD.encode([user, b":", password].concat()));
    HeaderValue::try_from(text).expect("base64 is a valid header value")
}

impl Endpoint {
    /// Sends one request. The subscription's timeout covers everything: DNS, a token, and the answer.
    pub async fn send(&self, method: Method, mut headers: HeaderMap, body: Bytes) -> Result<Answer, Failure> {
        let deadline = Instant::now() + self.timeout;
        if let Some(basic) = &self.basic {
            headers.insert(AUTHORIZATION, basic.clone());
        }
        let response = timeout_at(deadline, async {
            match &self.tokens {
                None => self.request(&method, &self.url, &headers, &body).await,
                Some(tokens) => Box::pin(self.request_with_token(tokens, &method, headers, &body, deadline)).await,
            }
        });
        let response = response.await.map_err(|_| Failure::TimedOut)??;
        Ok(Answer::read(response, limits::RESPONSE_BYTES + 3, deadline.min(Instant::now() + BODY_WAIT)).await)
    }

    /// A token that was cached may have been revoked, so a 401 to one gets a new token and a second try.
    async fn request_with_token(
        &self,
        tokens: &Tokens,
        method: &Method,
        mut headers: HeaderMap,
        body: &Bytes,
        deadline: Instant,
    ) -> Result<reqwest::Response, Failure> {
        let (token, is_new) = tokens.get(self, None, deadline).await?;
        headers.insert(AUTHORIZATION, token.clone());
        let response = self.request(method, &self.url, &headers, body).await?;
        if response.status() != http::StatusCode::UNAUTHORIZED || is_new {
            return Ok(response);
        }
        headers.insert(AUTHORIZATION, tokens.get(self, Some(&token), deadline).await?.0);
        self.request(method, &self.url, &headers, body).await
    }

    pub(crate) async fn request(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: &Bytes,
    ) -> Result<reqwest::Response, Failure> {
        match self.egress.0.proxy {
            Some(_) => Box::pin(self.egress.screen(url)).await?,
            None => self.egress.screen_literal(url)?,
        }
        // A pooled connection may close just as it is used, which says nothing about the endpoint.
        let mut tries_left = 2;
        loop {
            let mut request = reqwest::Request::new(method.clone(), url.clone());
            *request.headers_mut() = headers.clone();
            *request.body_mut() = (method != Method::HEAD).then(|| body.clone().into());
            let sent = async { (self.client.execute(request).await.map_err(Failure::from), DIALLED.with(Cell::get)) };
            tries_left -= 1;
            match DIALLED.scope(Cell::new(false), sent).await {
                (Err(Failure::Closed), false) if tries_left > 0 => {}
                (outcome, _) => return outcome,
            }
        }
    }
}

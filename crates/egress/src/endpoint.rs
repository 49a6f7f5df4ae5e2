//! One subscription's URL and credentials, ready to send to.

use crate::{
    Answer, Egress, Failure,
    oauth::Tokens,
    transport::{Transport, basic},
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header::AUTHORIZATION};
use percent_encoding::percent_decode_str;
use std::time::Duration;
use tallyhook_core::{Invalid, Span, Spec, limits, subscription::parse_url};
use tokio::time::{Instant, timeout_at};
use url::Url;

/// How long a body may take after its status line.
const BODY_WAIT: Duration = Duration::from_millis(500);

pub struct Endpoint {
    transport: Transport,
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
            transport: Transport { egress: self.clone(), client: self.client(connect_timeout, spec.tls.as_ref())? },
            url,
            basic,
            tokens: spec.oauth2.as_ref().map(Tokens::new).transpose()?,
            timeout: spec.timeout.duration(),
        })
    }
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
                None => self.transport.request(&method, &self.url, &headers, &body).await,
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
        let (token, is_new) = tokens.get(&self.transport, None, deadline).await?;
        headers.insert(AUTHORIZATION, token.clone());
        let response = self.transport.request(method, &self.url, &headers, body).await?;
        if response.status() != http::StatusCode::UNAUTHORIZED || is_new {
            return Ok(response);
        }
        headers.insert(AUTHORIZATION, tokens.get(&self.transport, Some(&token), deadline).await?.0);
        self.transport.request(method, &self.url, &headers, body).await
    }
}

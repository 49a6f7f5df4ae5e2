//! One subscription's URL and credentials, ready to send to.

use crate::{
    Answer, Egress, Failure,
    connection::Reading,
    oauth::Tokens,
    transport::{Transport, basic_of},
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header::AUTHORIZATION};
use std::time::Duration;
use tallyhook_core::{Invalid, Span, Spec, limits, subscription::parse_url};
use tokio::time::Instant;

/// A few bytes more than is kept, so that the last character is whole.
const READING: Reading = Reading { bytes: limits::RESPONSE_BYTES + 3, wait: Duration::from_millis(500) };

pub struct Endpoint {
    transport: Transport,
    basic: Option<HeaderValue>,
    tokens: Option<Tokens>,
    timeout: Duration,
}

impl Egress {
    pub fn endpoint(&self, spec: &Spec, connect_timeout: Option<Span>) -> Result<Endpoint, Invalid> {
        let transport =
            |url: &str, field| Transport::new(self, &parse_url(url, field)?, field, spec.tls.as_ref(), connect_timeout);
        let tokens = spec
            .oauth2
            .as_ref()
            .map(|oauth2| Ok::<_, Invalid>(Tokens::new(oauth2, transport(&oauth2.token_url, "oauth2.token_url")?)));
        Ok(Endpoint {
            transport: transport(&spec.url, "url")?,
            basic: basic_of(&parse_url(&spec.url, "url")?),
            tokens: tokens.transpose()?,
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
        match &self.tokens {
            None => self.transport.request(&method, &headers, &body, READING, deadline).await,
            Some(tokens) => Box::pin(self.request_with_token(tokens, &method, headers, &body, deadline)).await,
        }
    }

    /// A token that was cached may have been revoked, so a 401 to one gets a new token and a second try.
    async fn request_with_token(
        &self,
        tokens: &Tokens,
        method: &Method,
        mut headers: HeaderMap,
        body: &Bytes,
        deadline: Instant,
    ) -> Result<Answer, Failure> {
        let (token, is_new) = tokens.get(None, deadline).await?;
        headers.insert(AUTHORIZATION, token.clone());
        let answer = self.transport.request(method, &headers, body, READING, deadline).await?;
        if answer.status != http::StatusCode::UNAUTHORIZED || is_new {
            return Ok(answer);
        }
        headers.insert(AUTHORIZATION, tokens.get(Some(&token), deadline).await?.0);
        self.transport.request(method, &headers, body, READING, deadline).await
    }
}

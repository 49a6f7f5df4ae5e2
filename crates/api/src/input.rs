//! Reading a request: its body, query and path, within limits, with errors that name the field.

use crate::{
    Shared,
    fault::{Fault, Result},
};
use axum::{
    extract::{FromRequest, FromRequestParts, RawPathParams, Request},
    http::{HeaderMap, StatusCode, header, request::Parts},
};
use futures_util::StreamExt;
use serde::Deserialize;
use std::{
    str::FromStr,
    time::{Duration, Instant},
};
use tallyhook_core::{Span, Timestamp, audit::AuditQuery, compression, json, limits, text};
use tallyhook_ops::{Actor, EventSearch, Period};

/// What a request may hold beside a payload.
const ENVELOPE_BYTES: usize = 256 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Credentials are checked before the body is read, and again if that took this long.
const SLOW_BODY: Duration = Duration::from_millis(20);

pub(crate) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// A list may come as several headers.
pub(crate) fn header_list(headers: &HeaderMap, name: &str) -> String {
    Vec::from_iter(headers.get_all(name).iter().filter_map(|value| value.to_str().ok())).join(",")
}

/// A request's body, decoded.
pub(crate) struct Body(pub String);

impl Body {
    /// For a middleware that must see the body. Also returns the request, with that body as it was decoded.
    pub async fn peek(mut parts: Parts, body: axum::body::Body, app: &Shared) -> Result<(Self, Request)> {
        let Self(text) = Self::from_request(Request::from_parts(parts.clone(), body), app).await?;
        for decoded in [header::CONTENT_ENCODING, header::CONTENT_TYPE, header::CONTENT_LENGTH] {
            parts.headers.remove(decoded);
        }
        Ok((Self(text.clone()), Request::from_parts(parts, text.into())))
    }

    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        if self.0.trim().is_empty() {
            return Err(Fault::invalid("body", "is required, and must be a JSON object"));
        }
        Ok(json::read(&self.0)?)
    }

    /// For routes whose fields are all optional, and so is the body.
    pub fn json_or_default<'a, T: Deserialize<'a> + Default>(&'a self) -> Result<T> {
        if self.0.trim().is_empty() { Ok(T::default()) } else { self.json() }
    }
}

impl FromRequest<Shared> for Body {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        // Twice, since UTF-16 doubles a payload that is within its limit.
        let limit = 2 * app.config.max_payload + ENVELOPE_BYTES;
        let too_large = || {
            let cause = format!("is too large; a payload may have up to {} bytes", app.config.max_payload);
            Fault::new(StatusCode::PAYLOAD_TOO_LARGE, cause).on("body")
        };
        let (parts, body) = request.into_parts();
        // A client that is still sending may miss an early answer, so a little too much is read and dropped.
        let declared = header_text(&parts.headers, "content-length").and_then(|length| length.parse().ok());
        if declared.is_some_and(|length: usize| length > 8 * limit) {
            return Err(too_large());
        }
        let began = Instant::now();
        let mut chunks = body.into_data_stream();
        let mut bytes = Vec::new();
        let mut seen = 0;
        let read = async {
            while seen <= 8 * limit
                && let Some(chunk) = chunks.next().await
            {
                let chunk = chunk.map_err(|_| Fault::invalid("body", "was cut short"))?;
                seen += chunk.len();
                bytes.extend_from_slice(if seen <= limit { &chunk } else { &[] });
            }
            if seen > limit { Err(too_large()) } else { Ok(()) }
        };
        let too_slow = || Fault::new(StatusCode::REQUEST_TIMEOUT, "did not arrive within 30 seconds").on("body");
        tokio::time::timeout(BODY_TIMEOUT, read).await.map_err(|_| too_slow())??;
        if let Some(actor) = parts.extensions.get::<Actor>().filter(|_| began.elapsed() > SLOW_BODY) {
            actor.confirm().await?;
        }
        let encoding = header_text(&parts.headers, header::CONTENT_ENCODING.as_str()).unwrap_or_default();
        let bytes = compression::inflate(&bytes, encoding, limit).map_err(|why| Fault::from(why).on("body"))?;
        let charset = header_text(&parts.headers, header::CONTENT_TYPE.as_str()).and_then(text::charset_of);
        Ok(Self(text::decode(&bytes, charset).map_err(|cause| Fault::invalid("body", cause))?.into_owned()))
    }
}

pub(crate) fn unknown(name: &str, known: &[&str]) -> Fault {
    Fault::invalid(
        name,
        format!(
            "is not supported here, where the parameters are: {}",
            if known.is_empty() { "none".into() } else { known.join(", ") }
        ),
    )
}

/// Named values from a query string or a form.
#[derive(Default, Clone)]
pub(crate) struct Fields(pub Vec<(String, String)>);

impl Fields {
    pub fn parse(text: &str) -> Self {
        Self(form_urlencoded::parse(text.as_bytes()).into_owned().collect())
    }

    /// An empty value counts as none.
    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str()).filter(|value| !value.is_empty())
    }

    /// Refuses any parameter but these, since one that was ignored would pass for honoured.
    pub fn only(&self, known: &[&str]) -> Result<()> {
        match self.0.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => Err(unknown(name, known)),
            None => Ok(()),
        }
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parsed = self.text(name).map(|text| text.trim().parse());
        parsed.transpose().map_err(|_| Fault::invalid(name, "must be a whole number, 0 or more"))
    }

    pub fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        // A `+` that was not escaped has become a space.
        let parsed = self.text(name).map(|text| text.parse().or_else(|_| text.replace(' ', "+").parse()));
        parsed.transpose().map_err(|cause: String| Fault::invalid(name, cause))
    }

    pub fn span(&self, name: &str) -> Result<Option<Span>> {
        self.text(name).map(str::parse).transpose().map_err(|cause: String| Fault::invalid(name, cause))
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub fn event_search(&self) -> Result<EventSearch<'_>> {
        Ok(EventSearch {
            kind: self.text("type"),
            channel: self.text("channel"),
            since: self.time("since")?,
            until: self.time("until")?,
            after: self.number("after")?,
        })
    }

    pub fn audit_query(&self, limit: usize) -> Result<AuditQuery<'_>> {
        let Period { since, until } = self.period()?;
        let after = self.text("after");
        Ok(AuditQuery { tenant: self.text("tenant"), actor: self.text("actor"), since, until, after, limit })
    }

    pub fn period(&self) -> Result<Period> {
        Ok(Period { since: self.time("since")?, until: self.time("until")? }.checked()?)
    }

    pub fn limit(&self) -> Result<usize> {
        let limit = self.number("limit").ok().map(|given| given.unwrap_or(100));
        let limit = limit.filter(|limit| (1..=limits::PAGE).contains(limit));
        limit.ok_or_else(|| Fault::invalid("limit", format!("must be from 1 to {}", limits::PAGE)))
    }
}

impl<S: Sync> FromRequestParts<S> for Fields {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Self::Rejection> {
        Ok(Self::parse(parts.uri.query().unwrap_or_default()))
    }
}

/// The named segments of the route's path.
pub(crate) struct Segments(Fields);

impl Segments {
    pub fn get(&self, name: &str) -> &str {
        self.0.text(name).unwrap_or_default()
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Segments {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let found = RawPathParams::from_request_parts(parts, state).await;
        let found = found.map_err(|_| Fault::invalid("path", "is not valid UTF-8"))?;
        Ok(Self(Fields(found.iter().map(|(name, value)| (name.into(), value.into())).collect())))
    }
}

//! A subscription, and the rules that hold in every dialect.

use crate::{
    Invalid, Secret, Span, TenantId, Timestamp,
    filter::Filter,
    headers::{self, Headers, MASK},
    likely_tokens, limits,
    retry::{OnExhausted, Schedule},
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use url::Url;
use utoipa::ToSchema;

pub type Options = serde_json::Map<String, serde_json::Value>;

/// Stored, sealed, as JSON: a new field needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subscription {
    pub id: String,
    pub tenant: TenantId,
    pub spec: Spec,
    pub feed_token: Secret,
    /// The secret before the last rotation, and the time until which it signs too.
    pub retiring: Option<(Secret, Timestamp)>,
    /// The same for earlier rotations, the latest first.
    #[serde(default)]
    pub retiring_earlier: Vec<(Secret, Timestamp)>,
    #[serde(default)]
    pub labels: Labels,
    /// What a vendor's management API must give back exactly as it was given.
    pub notes: BTreeMap<String, String>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    /// When a change last took a credential away. Read it through `credentials_changed`.
    pub credentials_changed_at: Option<Timestamp>,
}

impl Subscription {
    pub fn new(id: String, tenant: TenantId, spec: Spec, feed_token: Secret) -> Self {
        let now = Timestamp::now();
        Self {
            id,
            tenant,
            spec,
            feed_token,
            retiring: None,
            retiring_earlier: Vec::new(),
            labels: Labels::default(),
            notes: BTreeMap::new(),
            created_at: now,
            updated_at: now,
            credentials_changed_at: Some(Timestamp(0)),
        }
    }

    /// Requests up to this time may have carried credentials that it no longer has.
    pub fn credentials_changed(&self) -> Timestamp {
        // One from before this was noted may have lost some at its last change.
        self.credentials_changed_at.unwrap_or(self.updated_at)
    }

    /// Old secrets, the latest first, each with the time until which it signs too.
    pub fn old_secrets(&self) -> impl Iterator<Item = &(Secret, Timestamp)> {
        self.retiring.iter().chain(&self.retiring_earlier)
    }

    pub fn set_old_secrets(&mut self, mut all: Vec<(Secret, Timestamp)>) {
        self.retiring = (!all.is_empty()).then(|| all.remove(0));
        self.retiring_earlier = all;
    }
}

/// What Svix's programs know a subscription by. The two names are unique within the tenant.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Labels {
    pub endpoint_id: Option<String>,
    pub uid: Option<String>,
    pub metadata: crate::tenant::Metadata,
}

/// All that a subscription's owner chooses, with the defaults filled in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Spec {
    /// Exactly as entered, since one dialect signs it. Empty if its events are only kept for the feed.
    pub url: String,
    pub description: String,
    pub topics: Vec<String>,
    #[serde(default)]
    pub channels: Vec<String>,
    pub dialect: String,
    pub options: Options,
    pub secret: Secret,
    pub headers: Headers,
    pub retry: Schedule,
    pub on_exhausted: OnExhausted,
    pub timeout: Span,
    pub max_in_flight: u32,
    pub ordered: bool,
    pub rate_limit: Option<f64>,
    pub batch: Option<Batch>,
    pub filter: Option<String>,
    pub oauth2: Option<OAuth2>,
    pub tls: Option<Tls>,
}

/// Several events in one request, which goes as soon as any bound is reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Batch {
    pub max_events: u32,
    /// Of payloads. A larger payload goes alone.
    pub max_bytes: u32,
    pub max_wait: Span,
}

impl Default for Batch {
    fn default() -> Self {
        Self { max_events: 100, max_bytes: 1 << 20, max_wait: Span(0) }
    }
}

/// OAuth 2 client credentials, exchanged for a bearer token.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct OAuth2 {
    pub token_url: String,
    pub client_id: String,
    pub client_secret: Secret,
    pub scope: Option<String>,
    pub audience: Option<String>,
    /// Send the id and secret as form fields rather than by HTTP Basic.
    #[serde(default)]
    pub credentials_in_body: bool,
}

/// Certificates and a key, in PEM.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// A private authority, trusted beside the public ones.
    pub ca: Option<String>,
    pub client_cert: Option<String>,
    pub client_key: Option<Secret>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = SubscriptionStatus)]
pub enum Status {
    /// Gets no events until its receiver confirms.
    Unconfirmed,
    Active,
    /// Events are numbered and held.
    Paused,
    /// Events are numbered and logged as `skipped`.
    Disabled,
}

impl Status {
    pub const ALL: [Self; 4] = [Self::Unconfirmed, Self::Active, Self::Paused, Self::Disabled];

    pub fn name(self) -> &'static str {
        ["unconfirmed", "active", "paused", "disabled"][self as usize]
    }
}

fn within<T: PartialOrd + std::fmt::Display>(field: &str, value: T, least: T, most: T) -> Result<(), Invalid> {
    Invalid::unless(value >= least && value <= most, field, format!("must be from {least} to {most}"))
}

impl Spec {
    pub fn is_feed_only(&self) -> bool {
        self.url.is_empty()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let url = (!self.is_feed_only()).then(|| parse_url(&self.url, "url")).transpose()?;
        within("description", self.description.chars().count(), 0, limits::DESCRIPTION_CHARS)
            .map_err(|bad| Invalid::new(bad.field, format!("{} characters", bad.cause)))?;
        self.check_topics()?;
        crate::channels::check(&self.channels).map_err(|cause| Invalid::new("channels", cause))?;
        let secret_fits = (1..=limits::SECRET_BYTES).contains(&self.secret.expose().len());
        Invalid::unless(secret_fits, "secret", format!("must have 1 to {} bytes", limits::SECRET_BYTES))?;
        headers::check(&self.headers, "headers")?;
        self.retry.check()?;
        within("timeout", self.timeout, limits::SHORTEST_TIMEOUT, limits::LONGEST_TIMEOUT)?;
        within("max_in_flight", self.max_in_flight, 1, limits::MAX_IN_FLIGHT)?;
        if let Some(rate) = self.rate_limit {
            within("rate_limit", rate, limits::SLOWEST_RATE, limits::FASTEST_RATE)?;
        }
        if let Some(batch) = self.batch {
            within("batch.max_events", batch.max_events, 1, limits::BATCH_EVENTS)?;
            within("batch.max_bytes", batch.max_bytes, 1, limits::BATCH_BYTES)?;
            within("batch.max_wait", batch.max_wait, Span(0), limits::BATCH_WAIT)?;
        }
        if let Some(filter) = &self.filter {
            Filter::compile(filter)?;
        }
        let Some(url) = url else {
            Invalid::unless(self.oauth2.is_none(), "oauth2", "needs a URL")?;
            return Invalid::unless(self.tls.is_none(), "tls", "needs an https URL");
        };
        self.check_authentication(&url)
    }

    fn check_topics(&self) -> Result<(), Invalid> {
        let count = (1..=limits::TOPICS).contains(&self.topics.len());
        Invalid::unless(count, "topics", format!("must list 1 to {} topics; `*` is every type", limits::TOPICS))?;
        match self.topics.iter().position(|topic| topic.is_empty() || topic.len() > limits::NAME_BYTES) {
            Some(i) => {
                Err(Invalid::new(format!("topics[{i}]"), format!("must have 1 to {} bytes", limits::NAME_BYTES)))
            }
            None => Ok(()),
        }
    }

    fn check_authentication(&self, url: &Url) -> Result<(), Invalid> {
        let in_header = self.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
        let in_url = has_credentials(url);
        Invalid::unless(!(in_header && in_url), "headers.Authorization", "cannot be used with credentials in the URL")?;
        if let Some(oauth2) = &self.oauth2 {
            let alone = !in_header && !in_url;
            Invalid::unless(alone, "oauth2", "cannot be used with an Authorization header or credentials in the URL")?;
            let token_url = parse_url(&oauth2.token_url, "oauth2.token_url")?;
            Invalid::unless(!has_credentials(&token_url), "oauth2.token_url", "must not hold credentials")?;
            Invalid::unless(!oauth2.client_id.is_empty(), "oauth2.client_id", "must not be empty")?;
            let texts = [Some(&*oauth2.client_id), Some(oauth2.client_secret.expose()), oauth2.scope.as_deref()];
            let bytes: usize = texts.into_iter().chain([oauth2.audience.as_deref()]).flatten().map(str::len).sum();
            let most = limits::HEADER_BYTES;
            Invalid::unless(bytes <= most, "oauth2", format!("may hold up to {most} bytes"))?;
        }
        if let Some(tls) = &self.tls {
            Invalid::unless(url.scheme() == "https", "tls", "needs an https URL")?;
            let cert = tls.client_cert.is_some();
            let key = tls.client_key.is_some();
            Invalid::unless(key || !cert, "tls.client_key", "is required with client_cert")?;
            Invalid::unless(cert || !key, "tls.client_cert", "is required with client_key")?;
            let parts = [tls.ca.as_deref(), tls.client_cert.as_deref(), tls.client_key.as_ref().map(Secret::expose)];
            let bytes: usize = parts.into_iter().flatten().map(str::len).sum();
            Invalid::unless(bytes <= limits::PEM_BYTES, "tls", format!("may hold up to {} bytes", limits::PEM_BYTES))?;
        }
        Ok(())
    }

    /// The URL with its password hidden, or its user name if that is the only credential.
    pub fn masked_url(&self) -> String {
        without_password(&self.url)
    }

    /// The one part of its URL that is never a secret.
    pub fn host(&self) -> Option<String> {
        Url::parse(&self.url).ok()?.host_str().map(String::from)
    }

    pub fn body_template(&self) -> &str {
        self.options.get("body").and_then(|body| body.as_str()).unwrap_or_default()
    }

    /// Its own, and the one where it asks for an OAuth token.
    pub fn urls(&self) -> impl Iterator<Item = &String> {
        [&self.url].into_iter().chain(self.oauth2.iter().map(|oauth2| &oauth2.token_url))
    }

    /// Whether its requests may carry a credential that the other's do not.
    pub fn has_credentials_beyond(&self, other: &Self) -> bool {
        let in_url = self.url != other.url && may_hold_secret(&self.url);
        let in_headers = self.headers.iter().any(|(name, value)| other.headers.get(name) != Some(value));
        let in_templates = self.options.get("headers").is_some_and(|own| other.options.get("headers") != Some(own));
        let in_body = likely_tokens(self.body_template()).any(|token| !other.body_template().contains(token));
        let in_oauth = self.oauth2.is_some() && self.oauth2 != other.oauth2;
        in_url || in_headers || in_templates || in_body || in_oauth
    }
}

fn without_password(text: &str) -> String {
    let Some(mut url) = Url::parse(text).ok().filter(has_credentials) else { return text.into() };
    // Both setters fail only for URLs without a host, which `check` refuses.
    let _ = if url.password().is_some() { url.set_password(Some(MASK)) } else { url.set_username(MASK) };
    url.into()
}

/// A URL with its password and its query hidden.
pub fn without_credentials(url: &str) -> String {
    let url = without_password(url);
    url.split_once('?').map_or(url.clone(), |(bare, _)| format!("{bare}?{MASK}"))
}

/// A URL's scheme and host, and all that follows them.
pub fn split_at_path(url: &str) -> (&str, &str) {
    let host = url.find("://").map_or(0, |at| at + 3);
    url.split_at(url[host..].find(['/', '?']).map_or(url.len(), |at| host + at))
}

pub fn may_hold_secret(url: &str) -> bool {
    without_credentials(url) != url || likely_tokens(split_at_path(url).1).next().is_some()
}

fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

/// Errors never repeat the URL, which may hold a secret.
pub fn parse_url(text: &str, field: &str) -> Result<Url, Invalid> {
    Invalid::unless(text.len() <= limits::URL_BYTES, field, format!("may have up to {} bytes", limits::URL_BYTES))?;
    let clean = text.trim() == text && !text.chars().any(char::is_control);
    Invalid::unless(clean, field, "must not hold control characters, or start or end with a space")?;
    let url = Url::parse(text)
        .map_err(|why| Invalid::new(field, format!("must be a URL like https://example.com/hooks ({why})")))?;
    Invalid::unless(matches!(url.scheme(), "http" | "https"), field, "must start with http:// or https://")?;
    Ok(url)
}

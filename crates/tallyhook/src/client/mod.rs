//! The client commands, and how they reach the API.

pub mod audit;
pub mod bulk;
mod confirmation;
mod declarations;
pub mod deliveries;
pub mod event_types;
pub mod events;
mod follow;
mod forward;
pub mod import;
mod import_checks;
pub mod keys;
pub mod listen;
pub mod moving;
mod openapi;
pub mod output;
pub mod pause;
pub mod publish;
mod records;
pub mod rejected;
pub mod subscriptions;
pub mod tenants;
pub mod tokens;
pub mod usage;
mod yaml;

use crate::{dev::folder::find_running, settings::read_text};
use anyhow::{Context, Result, anyhow, bail};
use reqwest::{Method, StatusCode};
use serde_json::{Value, value::RawValue};
use std::{
    path::PathBuf,
    time::{Duration, Instant},
};
use tallyhook_core::{
    Span, TenantId, Timestamp, json, limits,
    text::{printable, segment},
};

const MOST_REPEATS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// What every client command takes.
#[derive(clap::Args)]
pub struct Common {
    /// Whose subscriptions to act on
    #[arg(long, global = true, env = "TALLYHOOK_TENANT", default_value = "default", display_order = 100)]
    pub tenant: String,
    /// Print JSON, for scripts
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(flatten)]
    connection: Connection,
}

/// The same for a command about the whole installation.
#[derive(clap::Args)]
pub struct Global {
    /// Print JSON, for scripts
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Global {
    fn api(&self) -> Result<Api> {
        self.connection.api(TenantId::DEFAULT)
    }
}

#[derive(clap::Args)]
struct Connection {
    /// The API's URL [default: a running `dev`]
    #[arg(long, global = true, value_name = "URL", env = "TALLYHOOK_URL", display_order = 100)]
    server: Option<String>,
    /// A token, or a tenant key's secret
    #[arg(long, global = true, env = "TALLYHOOK_TOKEN", hide_env_values = true, display_order = 100)]
    token: Option<String>,
    /// A file that holds the token
    #[arg(long, global = true, value_name = "FILE", env = "TALLYHOOK_TOKEN_FILE", display_order = 100)]
    token_file: Option<PathBuf>,
}

impl Common {
    /// Says that a list is empty, and whose.
    fn none(&self, things: &str) -> String {
        format!("The tenant `{}` has no {things}.", printable(&self.tenant))
    }

    pub fn api(&self) -> Result<Api> {
        self.connection.api(&self.tenant)
    }
}

impl Connection {
    fn api(&self, tenant: &str) -> Result<Api> {
        let token = self.token.clone().map(Ok).or_else(|| self.token_file.as_deref().map(read_text)).transpose()?;
        // A `dev`'s token goes to that `dev` alone.
        let dev =
            find_running().filter(|dev| self.server.as_ref().is_none_or(|url| url.trim_end_matches('/') == dev.url));
        let url = self.server.clone().or(dev.as_ref().map(|dev| dev.url.clone()));
        let url = url.context("no `tallyhook dev` is running. Start one, or set TALLYHOOK_URL and TALLYHOOK_TOKEN")?;
        let token =
            token.or(dev.map(|dev| dev.token)).context("set TALLYHOOK_TOKEN to the admin token or a key's secret")?;
        Api::new(&url, token.trim(), tenant)
    }
}

#[derive(clap::Args)]
struct Period {
    /// From an RFC 3339 time or a date, or from a while ago, like 2h
    #[arg(long, value_parser = time_or_age)]
    since: Option<Timestamp>,
    /// Up to such a time
    #[arg(long, value_parser = time_or_age)]
    until: Option<Timestamp>,
}

impl Period {
    fn query(&self) -> [(&'static str, Option<String>); 2] {
        [("since", self.since), ("until", self.until)].map(|(name, time)| (name, time.map(String::from)))
    }
}

fn time_or_age(text: &str) -> Result<Timestamp, String> {
    let ago = |age: Span| Timestamp(Timestamp::now().0.saturating_sub(age.0));
    let time = text.parse().map(ago).or_else(|_| Timestamp::from_time_or_date(text));
    time.map_err(|cause| format!("{cause}, or a duration like 2h"))
}

/// Svix's API lists the fields at fault.
fn cause_in(detail: &Value) -> Option<String> {
    let of_field = || {
        Some(format!(
            "{}: {}",
            detail[0]["loc"].get(1).or(detail[0]["loc"].get(0))?.as_str()?,
            detail[0]["msg"].as_str()?
        ))
    };
    detail.as_str().map(String::from).or_else(of_field)
}

/// An answer that is not a success.
#[derive(Debug)]
struct Refusal {
    status: StatusCode,
    words: String,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.words)
    }
}

fn client_for(url: &url::Url) -> reqwest::ClientBuilder {
    let mut http =
        reqwest::Client::builder().connect_timeout(Duration::from_secs(10)).timeout(Duration::from_secs(300));
    if matches!(url.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
        http = http.no_proxy();
    }
    if url.scheme() == "http" {
        // A machine without root certificates can still use plain HTTP.
        http = http.tls_certs_only([]);
    }
    http
}

pub struct Api {
    pub http: reqwest::Client,
    pub base: String,
    token: String,
    tenant: String,
    /// What errors call the server.
    name: &'static str,
    /// Its requests can be repeated, so they are after a gateway's error.
    repeats: bool,
    /// How long one request may be turned away for its rate.
    patience: Duration,
}

impl Api {
    fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    fn repeating(self) -> Self {
        Self { repeats: true, patience: Duration::from_secs(65), ..self }
    }

    pub fn new(url: &str, token: &str, tenant: &str) -> Result<Self> {
        let parsed = tallyhook_core::subscription::parse_url(url, "TALLYHOOK_URL")?;
        Ok(Self {
            http: client_for(&parsed).build()?,
            base: url.trim_end_matches('/').into(),
            token: token.into(),
            tenant: tenant.into(),
            name: "Tallyhook",
            repeats: false,
            // A tenant at its share of ids has room again within this time.
            patience: Duration::from_secs(15 * 60),
        })
    }

    pub fn of_tenant(&self, rest: &str) -> String {
        format!("/v1/tenants/{}/{rest}", segment(&self.tenant))
    }

    pub fn of_subscription(&self, id: &str, rest: &str) -> String {
        self.of_tenant(format!("subscriptions/{}/{rest}", segment(id)).trim_end_matches('/'))
    }

    /// Returns the reply's text. Waits and tries again for a while when over the rate limit.
    pub async fn send(&self, method: Method, path: &str, body: Option<String>) -> Result<String> {
        let began = Instant::now();
        let mut failures = 0;
        loop {
            let mut request =
                self.http.request(method.clone(), format!("{}{path}", self.base)).bearer_auth(&self.token);
            if let Some(body) = &body {
                request = request.header("content-type", "application/json").body(body.clone());
            }
            let response = request.send().await;
            let has_failed =
                !response.as_ref().is_ok_and(|response| !matches!(response.status().as_u16(), 500 | 502..=504));
            if has_failed && self.repeats && failures < MOST_REPEATS {
                tokio::time::sleep(FIRST_PAUSE * (1 << failures)).await;
                failures += 1;
                continue;
            }
            let response = response.map_err(|error| {
                anyhow!("cannot reach {} at {}: {}", self.name, self.base, anyhow::Error::from(error).root_cause())
            })?;
            let status = response.status();
            let asked = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
            let pause = Duration::from_secs(asked.unwrap_or(1).max(1));
            let text = response.text().await?;
            let problem =
                || cause_in(&serde_json::from_str::<Value>(&text).ok()?["detail"]).map(|cause| printable(&cause));
            match status {
                _ if status.is_success() => return Ok(text),
                StatusCode::TOO_MANY_REQUESTS if pause < self.patience.saturating_sub(began.elapsed()) => {
                    tokio::time::sleep(pause).await;
                }
                _ => {
                    let cause = problem().unwrap_or_else(|| format!("{} did not answer as {}", self.base, self.name));
                    bail!(Refusal { status, words: format!("{cause} ({status}{})", self.assumption(path)) })
                }
            }
        }
    }

    /// The tenant may be only a default, which is easy to forget.
    fn assumption(&self, path: &str) -> String {
        match format!("{path}/").starts_with(&self.of_tenant("")) {
            true => format!("; the tenant is `{}`, and --tenant names another", printable(&self.tenant)),
            false => String::new(),
        }
    }

    async fn json(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        let text = self.send(method, path, body.map(Value::to_string)).await?;
        if text.is_empty() { Ok(Value::Null) } else { serde_json::from_str(&text).context("the reply is not JSON") }
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.json(Method::GET, path, None).await
    }

    pub async fn post(&self, path: &str, body: &Value) -> Result<Value> {
        self.json(Method::POST, path, Some(body)).await
    }

    pub async fn put(&self, path: &str, body: &Value) -> Result<Value> {
        self.json(Method::PUT, path, Some(body)).await
    }

    pub async fn patch(&self, path: &str, body: &Value) -> Result<Value> {
        self.json(Method::PATCH, path, Some(body)).await
    }

    pub async fn delete(&self, path: &str) -> Result<Value> {
        self.json(Method::DELETE, path, None).await
    }

    /// Up to `most` items of a list, over as many pages as that takes.
    pub async fn list(&self, path: &str, query: &[(&str, Option<String>)], most: usize) -> Result<Vec<Value>> {
        Ok(self.list_as_spelled(path, query, most).await?.iter().map(|item| json::tree(item.get())).collect())
    }

    async fn list_as_spelled(
        &self,
        path: &str,
        query: &[(&str, Option<String>)],
        most: usize,
    ) -> Result<Vec<Box<RawValue>>> {
        #[derive(serde::Deserialize)]
        struct Page {
            data: Vec<Box<RawValue>>,
            #[serde(default)]
            next: Value,
        }
        let mut query: std::collections::BTreeMap<_, _> =
            query.iter().filter_map(|(k, v)| Some((*k, v.clone()?))).collect();
        let cursor = if query.get("order").is_some_and(|order| order == "desc") { "before" } else { "after" };
        let mut items = Vec::new();
        while items.len() < most {
            query.insert("limit", (most - items.len()).min(limits::PAGE).to_string());
            let encoded = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&query).finish();
            let text = self.send(Method::GET, &format!("{path}?{encoded}"), None).await?;
            let page: Page = serde_json::from_str(&text).context("the reply is not a list")?;
            items.extend(page.data);
            match page.next {
                Value::Null => break,
                Value::String(next) => query.insert(cursor, next),
                next => query.insert(cursor, next.to_string()),
            };
        }
        Ok(items)
    }
}

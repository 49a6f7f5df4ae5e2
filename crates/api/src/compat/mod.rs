//! The vendors' management APIs, under `/compat/<dialect>`. Each acts on the subscriptions of that
//! dialect of its key's tenant, and only translates to and from the native operations.

mod courierinvoice;
mod quaderno;
mod record_query;
mod rotageek;
mod shipstream;
mod sns;
mod svix;

use crate::{
    App, Shared,
    auth::{credentials, lacks},
    fault::{Fault, Result},
    input::{Body, Fields, unknown},
};
use axum::{
    Json, Router,
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
    middleware::map_response,
    response::Response,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Map, Value};
use tallyhook_core::{TenantId, draft::Draft, subscription::Status, tenant::Scope};
use tallyhook_store::{Action, Key, Stored};

pub(crate) fn routes(app: &Shared) -> Router<Shared> {
    Router::new()
        .nest("/compat/courierinvoice", courierinvoice::routes())
        .nest("/compat/quaderno", quaderno::routes(app))
        .nest("/compat/rotageek", rotageek::routes())
        .nest("/compat/shipstream", shipstream::routes())
        .merge(shipstream::set_up_routes())
        .nest("/compat/sns", sns::routes("sns"))
        .nest("/compat/tabs", sns::routes("tabs"))
        .nest("/compat/svix", svix::routes(app))
}

/// Native fields, each with the vendor's name for it.
type Names = &'static [(&'static str, &'static str)];

fn renamed(mut fault: Fault, names: Names) -> Fault {
    let root = fault.field.as_deref().and_then(|field| field.split(['[', '.']).next());
    if let Some((native, theirs)) = names.iter().find(|(native, _)| Some(*native) == root) {
        fault.field = fault.field.map(|field| field.replacen(native, theirs, 1));
    }
    fault
}

/// Gives every error of these routes, an unknown route's too, the vendor's names and shape.
fn in_their_words(routes: Router<Shared>, names: Names, shape: fn(&Fault) -> Value) -> Router<Shared> {
    crate::with_fallbacks(routes).layer(map_response(move |response: Response| async move {
        let Some(fault) = response.extensions().get::<Fault>().map(|fault| renamed(fault.clone(), names)) else {
            return response;
        };
        fault.dress(Json(shape(&fault)))
    }))
}

/// For a route that takes no parameter in its query.
struct NoQuery;

impl FromRequestParts<Shared> for NoQuery {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, _: &Shared) -> Result<Self> {
        Fields::parse(parts.uri.query().unwrap_or_default()).only(&[]).map(|()| Self)
    }
}

/// The user name and password of HTTP Basic.
fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let decoded = String::from_utf8(STANDARD.decode(credentials(headers, "basic")?).ok()?).ok()?;
    let (user, password) = decoded.split_once(':').unwrap_or((&decoded, ""));
    Some((user.into(), password.into()))
}

/// A request's object.
struct Given(Map<String, Value>);

impl Given {
    fn read(body: &Body) -> Result<Self> {
        body.json().map(Self)
    }

    /// JSON, or a form in which `name[]` makes a list and `name[member]` an object.
    fn read_any(body: &Body) -> Result<Self> {
        if body.0.trim_start().starts_with(['{', '[']) || !body.0.contains('=') {
            return Self::read(body);
        }
        let mut all = Map::new();
        for (name, text) in Fields::parse(body.0.trim()).0 {
            let Some((outer, inner)) = name.strip_suffix(']').and_then(|name| name.split_once('[')) else {
                all.insert(name, text.into());
                continue;
            };
            let is_list = inner.bytes().all(|byte| byte.is_ascii_digit());
            match all
                .entry(outer)
                .or_insert_with(|| if is_list { Vec::<Value>::new().into() } else { Map::new().into() })
            {
                Value::Array(items) if is_list => items.push(text.into()),
                Value::Object(members) if !is_list => drop(members.insert(inner.into(), text.into())),
                _ => return Err(Fault::invalid(outer, "is given in two forms")),
            }
        }
        Ok(Self(all))
    }

    /// Refuses any field but those that are `known`, and those that replies only show, which clients send back.
    fn only(self, known: &[&str], shown: &[&str]) -> Result<Self> {
        let is_listed = |name: &&String| known.iter().chain(shown).any(|one| one.eq_ignore_ascii_case(name));
        match self.0.keys().find(|name| !is_listed(name)) {
            Some(name) => Err(unknown(name, known)),
            None => Ok(self),
        }
    }

    /// In any letter case. Null counts as absent.
    fn get(&self, name: &str) -> Option<&Value> {
        self.0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
            .filter(|value| !value.is_null())
    }

    fn require(&self, names: &[&str]) -> Result<()> {
        names
            .iter()
            .find(|name| self.get(name).is_none())
            .map_or(Ok(()), |name| Err(Fault::invalid(name, "is required")))
    }

    fn text(&self, name: &str) -> Result<Option<String>> {
        self.get(name)
            .map(|value| value.as_str().map(str::to_owned).ok_or_else(|| Fault::invalid(name, "must be text")))
            .transpose()
    }

    /// An array of texts, or one text with commas.
    fn list(&self, name: &str) -> Result<Option<Vec<String>>> {
        let read = |value: &Value| match value {
            Value::String(text) => {
                Ok(text.split(',').map(str::trim).filter(|one| !one.is_empty()).map(str::to_owned).collect())
            }
            other => {
                serde_json::from_value(other.clone()).map_err(|_| Fault::invalid(name, "must be a list of event types"))
            }
        };
        self.get(name).map(read).transpose()
    }

    fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.get(name).map(|value| flag(value, name)).transpose()
    }
}

fn flag(value: &Value, name: &str) -> Result<bool> {
    match value.to_string().trim_matches('"') {
        "1" | "true" => Ok(true),
        "0" | "false" => Ok(false),
        _ => Err(Fault::invalid(name, "must be 0 or 1")),
    }
}

fn draft(dialect: &str, url: Option<String>, topics: Option<Vec<String>>) -> Draft {
    Draft { dialect: Some(dialect.into()), url, topics: topics.map(Some), ..Draft::default() }
}

fn is_disabled(stored: &Stored) -> bool {
    stored.state.status == Status::Disabled
}

/// What one key can reach through one vendor's API.
struct Account {
    app: Shared,
    key: Key,
    dialect: &'static str,
}

impl App {
    /// For a request with `Bearer` and a key's secret, which every management API takes.
    async fn bearer_account(self: &Shared, headers: &HeaderMap, dialect: &'static str) -> Result<Account> {
        let secret = credentials(headers, "bearer").ok_or_else(|| Fault::unauthorized("credentials are missing"))?;
        self.account(self.store.key_with_secret(secret).await?, dialect)
    }

    fn account(self: &Shared, proven: Option<Key>, dialect: &'static str) -> Result<Account> {
        let key = self.admit(proven)?;
        // These APIs show secrets in what they list.
        if !key.scopes.contains(&Scope::Manage) {
            return Err(lacks(Scope::Manage));
        }
        Ok(Account { app: self.clone(), key, dialect })
    }
}

impl Account {
    fn tenant(&self) -> &TenantId {
        &self.key.tenant
    }

    async fn all(&self) -> Result<Vec<Stored>> {
        self.app.subscriptions_in(self.tenant(), self.dialect).await
    }

    /// By its small integer id.
    async fn one(&self, number: &str) -> Result<Stored> {
        let missing = || Fault::not_found("webhook");
        let sid = number.parse::<std::num::NonZeroU32>().map_err(|_| missing())?.get();
        let found = self.app.store.subscription_at(self.tenant(), sid).await?;
        found.filter(|stored| stored.subscription.spec.dialect == self.dialect).ok_or_else(missing)
    }

    async fn change(&self, stored: &Stored, draft: Draft) -> Result<Stored> {
        self.app.change(self.tenant(), &stored.subscription.id, draft).await
    }

    async fn set_active(&self, stored: &Stored, active: bool) -> Result<()> {
        let action = if active { Action::Resume } else { Action::Disable };
        self.app.control(self.tenant(), &stored.subscription.id, action).await.map(drop)
    }

    async fn delete(&self, number: &str) -> Result<()> {
        self.app.control(self.tenant(), &self.one(number).await?.subscription.id, Action::Delete).await.map(drop)
    }
}

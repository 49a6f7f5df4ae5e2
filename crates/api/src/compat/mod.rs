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
    auth::credentials,
    fault::{Fault, Result},
    input::{Body, Fields, unknown},
    routes::Routes,
};
use axum::{
    Json,
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
    middleware::map_response,
    response::Response,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Map, Value};
use tallyhook_core::{Secret, draft::Draft, subscription::Status};
use tallyhook_ops::{Access, Action, Actor, Creation, Manage, Visible};

pub(crate) fn routes(app: &Shared) -> Routes {
    Routes::default()
        .nest("/compat/courierinvoice", courierinvoice::routes())
        .nest("/compat/quaderno", quaderno::routes(app))
        .nest("/compat/rotageek", rotageek::routes())
        .nest("/compat/shipstream", shipstream::routes())
        .merge(shipstream::set_up_routes())
        .nest("/compat/sns", sns::routes("sns"))
        .nest("/compat/tabs", sns::routes("tabs"))
        .merge(svix::routes(app))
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
fn in_their_words(routes: Routes, names: Names, shape: fn(&Fault) -> Value) -> Routes {
    let reword = move |response: Response| async move {
        let Some(fault) = response.extensions().get::<Fault>().map(|fault| renamed(fault.clone(), names)) else {
            return response;
        };
        fault.dress(Json(shape(&fault)))
    };
    routes.with_fallbacks().wrap(|router| router.layer(map_response(reword)))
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
struct VendorBody(Map<String, Value>);

impl VendorBody {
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

fn is_disabled(one: &Visible) -> bool {
    one.state.status == Status::Disabled
}

/// What one key can reach through one vendor's API. These APIs show secrets in what they list, so all of each needs the
/// right to manage.
struct Account {
    access: Access<Manage>,
    dialect: &'static str,
}

impl App {
    /// For a request with `Bearer` and a key's secret, which every management API takes.
    async fn bearer_key(&self, headers: &HeaderMap) -> Result<Actor> {
        let secret = credentials(headers, "bearer").ok_or_else(|| Fault::unauthorized("credentials are missing"))?;
        Ok(self.ops.key_by_secret(secret).await?)
    }
}

impl Account {
    fn new(key: &Actor, dialect: &'static str) -> Result<Self> {
        let tenant = key.tenant().ok_or_else(|| Fault::unauthorized("this needs a tenant's key"))?;
        Ok(Self { access: key.access(tenant.as_str())?, dialect })
    }

    /// For a request whose body is yet to be read.
    fn of_request(parts: &mut Parts, key: Actor, dialect: &'static str) -> Result<Self> {
        let account = Self::new(&key, dialect);
        parts.extensions.insert(key);
        account
    }

    async fn all(&self) -> Result<Vec<Visible>> {
        Ok(self.access.subscriptions_in(self.dialect).await?)
    }

    /// For the vendors who show each with its signing secret.
    async fn views(&self, all: &[Visible], view: fn(&Visible, &Secret) -> Value) -> Result<Vec<Value>> {
        let secrets = self.access.secrets_of_all(all).await?;
        Ok(all.iter().zip(secrets).map(|(one, secrets)| view(one, &secrets.secret)).collect())
    }

    /// By its small integer id.
    async fn one(&self, number: &str) -> Result<Visible> {
        let missing = || Fault::not_found("webhook");
        let sid = number.parse::<std::num::NonZeroU32>().map_err(|_| missing())?.get();
        let found = self.access.subscription_at(sid).await?;
        found.filter(|one| one.subscription.spec.dialect == self.dialect).ok_or_else(missing)
    }

    async fn create(&self, creation: Creation) -> Result<Visible> {
        Ok(self.access.create(creation).await?)
    }

    async fn change(&self, one: &Visible, draft: Draft) -> Result<Visible> {
        Ok(self.access.change(&one.subscription.id, draft).await?)
    }

    async fn set_active(&self, one: &Visible, active: bool) -> Result<Visible> {
        let action = if active { Action::Resume } else { Action::Disable };
        Ok(self.access.control(&one.subscription.id, action).await?)
    }

    async fn delete(&self, number: &str) -> Result<()> {
        Ok(self.access.delete(&self.one(number).await?.subscription.id).await?)
    }
}

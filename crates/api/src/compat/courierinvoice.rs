//! Courier Invoice's `webhooks` resource.

use super::{Account, Given, basic, draft, in_their_words, is_disabled};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Segments, header_text},
    ops::Creation,
};
use axum::{Json, Router, extract::FromRequestParts, http::request::Parts, routing::get};
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, draft::Draft, same_bytes};
use tallyhook_dialects::signing;
use tallyhook_store::{Key, Stored};

const DIALECT: &str = "courierinvoice";
const TOLERANCE_SECONDS: u64 = 300;

pub(super) fn routes() -> Router<Shared> {
    let routes = Router::new()
        .route("/v2/records/webhooks", get(list).post(create))
        .route("/v2/records/webhooks/", get(list).post(create))
        .route("/v2/records/webhooks/{id}", get(read).put(update).delete(delete));
    in_their_words(
        routes,
        &[("topics", "Events"), ("url", "Listener")],
        |fault| json!({ "message": fault.detail(), "details": fault.field.iter().map(|field| (field, &*fault.cause)).collect::<Value>() }),
    )
}

struct Caller {
    account: Account,
    /// The account number, which also goes into the webhooks' tokens.
    number: Option<String>,
}

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let Some((number, key_id)) = basic(&parts.headers) else {
            return Ok(Self { account: app.bearer_account(&parts.headers, DIALECT).await?, number: None });
        };
        let header = |name| {
            header_text(&parts.headers, name).ok_or_else(|| Fault::unauthorized("X-CI-TIME and X-CI-AUTH are required"))
        };
        let (time, token) = (header("x-ci-time")?, header("x-ci-auth")?.to_ascii_lowercase());
        if !time.parse().is_ok_and(|time| Timestamp::now().seconds().abs_diff(time) <= TOLERANCE_SECONDS) {
            return Err(Fault::unauthorized("X-CI-TIME must be Unix seconds, within five minutes of now"));
        }
        // Nesting has taken the base URL off the path.
        let target = parts.uri.path_and_query().map_or("", |target| target.as_str());
        let signed_it = |key: &Key| {
            same_bytes(signing::Key::sha256(key.secret.expose()).hex(&[target, time]).as_bytes(), token.as_bytes())
        };
        Ok(Self {
            account: app.account(app.store.key(&key_id).await?.filter(signed_it), DIALECT)?,
            number: Some(number),
        })
    }
}

fn view(stored: &Stored) -> Value {
    let spec = &stored.subscription.spec;
    let (protocol, listener) = spec.url.split_once("://").unwrap_or_default();
    json!({
        "webhook_index": stored.location.sid,
        "Protocol": protocol,
        "Listener": listener,
        "Events": spec.topics.join(","),
        "Deleted": u8::from(is_disabled(stored)),
    })
}

fn read_draft(given: &Given, old_url: &str) -> Result<Draft> {
    let (protocol, listener) = old_url.split_once("://").unwrap_or_default();
    let (protocol, listener) =
        (given.text("Protocol")?.unwrap_or(protocol.into()), given.text("Listener")?.unwrap_or(listener.into()));
    if !["http", "https"].contains(&protocol.to_ascii_lowercase().as_str()) {
        return Err(Fault::invalid("Protocol", "must be http or https"));
    }
    if listener.split(['/', '?']).next().is_some_and(|host| host.is_empty() || host.ends_with(':')) {
        return Err(Fault::invalid("Listener", "must be a host and path, like example.com/hooks"));
    }
    Ok(draft(DIALECT, Some(format!("{protocol}://{listener}")), given.list("Events")?))
}

async fn list(caller: Caller) -> Result<Json<Value>> {
    Ok(Json(json!({ "records": caller.account.all().await?.iter().map(view).collect::<Value>() })))
}

async fn read(caller: Caller, path: Segments) -> Result<Json<Value>> {
    Ok(Json(view(&caller.account.one(path.get("id")).await?)))
}

async fn create(Caller { account, number }: Caller, body: Body) -> Result<Json<u32>> {
    let given = Given::read(&body)?;
    given.require(&["Protocol", "Listener", "Events"])?;
    let options = number.map(|number| ("account".to_owned(), number.into())).into_iter().collect();
    let draft =
        Draft { secret: Some(account.key.secret.clone()), options: Some(Some(options)), ..read_draft(&given, "")? };
    let creation = Creation { draft, disabled: given.flag("Deleted")? == Some(true), ..Creation::default() };
    Ok(Json(account.app.create(account.tenant(), creation).await?.location.sid))
}

/// Answers, like `delete`, with the number of records affected.
async fn update(Caller { account, .. }: Caller, path: Segments, body: Body) -> Result<Json<u32>> {
    let (stored, given) = (account.one(path.get("id")).await?, Given::read(&body)?);
    let deleted = given.flag("Deleted")?;
    account.change(&stored, read_draft(&given, &stored.subscription.spec.url)?).await?;
    if let Some(deleted) = deleted.filter(|deleted| *deleted != is_disabled(&stored)) {
        account.set_active(&stored, !deleted).await?;
    }
    Ok(Json(1))
}

async fn delete(caller: Caller, path: Segments) -> Result<Json<u32>> {
    caller.account.delete(path.get("id")).await.map(|()| Json(1))
}

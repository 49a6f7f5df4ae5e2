//! Quaderno's REST API for webhooks.

use super::{Account, Given, basic, draft, in_their_words};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Segments},
    ops::Creation,
};
use axum::{
    Json, Router,
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
    routing::get,
};
use serde_json::{Value, json};
use tallyhook_core::{Timestamp, draft::Draft, subscription::Options};
use tallyhook_store::Stored;

const DIALECT: &str = "quaderno";

pub(super) fn routes() -> Router<Shared> {
    let (all, ping) = (get(list).post(create), get(async |_: Caller| Json(json!({ "status": "OK" }))));
    let routes = Router::new()
        .route("/api/webhooks", all.clone())
        .route("/api/webhooks.json", all)
        .route("/api/webhooks/{id}", get(read).put(update).delete(delete))
        .route("/api/ping", ping.clone())
        .route("/api/ping.json", ping);
    in_their_words(
        routes,
        &[("topics", "events_types")],
        |fault| json!({ "error": fault.detail(), "errors": { fault.field.as_deref().unwrap_or("base"): [fault.cause] } }),
    )
}

struct Caller(Account);

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        match basic(&parts.headers) {
            Some((secret, _)) => app.account(app.store.key_with_secret(&secret).await?, DIALECT).map(Self),
            None => app.bearer_account(&parts.headers, DIALECT).await.map(Self),
        }
    }
}

fn id(path: &Segments) -> &str {
    path.get("id").trim_end_matches(".json")
}

fn view(Stored { location, subscription, state }: &Stored) -> Value {
    let time = |time: Timestamp| format!("{}Z", time.to_the_second());
    json!({
        "id": location.sid,
        "url": subscription.spec.url,
        "auth_key": subscription.spec.secret,
        "events_types": subscription.spec.topics,
        "last_sent_at": Timestamp::unless_zero(state.last_sent).map(time),
        "last_error": Some(&state.last_error).filter(|error| !error.is_empty()),
        "events_sent": Some(state.sent).filter(|count| *count > 0),
        "created_at": time(subscription.created_at),
        "updated_at": time(subscription.updated_at),
    })
}

/// Options that are not given stay as they are in `options`.
fn read_draft(given: &Given, mut options: Options) -> Result<Draft> {
    if let Some(chosen) = given.get("options") {
        options.extend(chosen.as_object().cloned().ok_or_else(|| Fault::invalid("options", "must be an object"))?);
    }
    options
        .extend(["encoding", "signature"].into_iter().filter_map(|name| Some((name.into(), given.get(name)?.clone()))));
    Ok(Draft { options: Some(Some(options)), ..draft(DIALECT, given.text("url")?, given.list("events_types")?) })
}

async fn list(Caller(account): Caller) -> Result<Json<Value>> {
    Ok(Json(account.all().await?.iter().map(view).collect()))
}

async fn read(Caller(account): Caller, path: Segments) -> Result<Json<Value>> {
    Ok(Json(view(&account.one(id(&path)).await?)))
}

async fn create(Caller(account): Caller, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let given = Given::read(&body)?;
    given.require(&["url", "events_types"])?;
    let creation = Creation { draft: read_draft(&given, Options::new())?, ..Creation::default() };
    Ok((StatusCode::CREATED, Json(view(&account.app.create(account.tenant(), creation).await?))))
}

async fn update(Caller(account): Caller, path: Segments, body: Body) -> Result<Json<Value>> {
    let stored = account.one(id(&path)).await?;
    let draft = read_draft(&Given::read(&body)?, stored.subscription.spec.options.clone())?;
    Ok(Json(view(&account.change(&stored, draft).await?)))
}

async fn delete(Caller(account): Caller, path: Segments) -> Result<StatusCode> {
    account.delete(id(&path)).await.map(|()| StatusCode::NO_CONTENT)
}

//! Quaderno's REST API for webhooks.

use super::{Account, Given, NoQuery, basic, draft, in_their_words};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments},
    ops::Creation,
};
use axum::{
    Json, Router,
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::get,
};
use serde_json::{Value, json};
use tallyhook_core::{Secret, Timestamp, draft::Draft, ids, subscription::Options};
use tallyhook_store::Stored;

const DIALECT: &str = "quaderno";
const FIELDS: [&str; 6] = ["url", "events_types", "auth_key", "options", "encoding", "signature"];
const SHOWN: [&str; 6] = ["id", "last_sent_at", "last_error", "events_sent", "created_at", "updated_at"];
const USUAL_PAGE: usize = 25;

pub(super) fn routes(app: &Shared) -> Router<Shared> {
    let (all, ping) = (get(list).post(create), get(async |_: Caller| Json(json!({ "status": "OK" }))));
    let authorization = get(async |caller: Caller| Json(json!({ "identity": identity(&caller) })));
    let me = get(async |caller: Caller| Json(identity(&caller)));
    let mut routes = Router::new().route("/api/webhooks/{id}", get(read).put(update).delete(delete));
    for (name, methods) in [("webhooks", all), ("ping", ping), ("authorization", authorization), ("me", me)] {
        routes = routes.route(&format!("/api/{name}"), methods.clone()).route(&format!("/api/{name}.json"), methods);
    }
    in_their_words(
        routes,
        &[("topics", "events_types")],
        |fault| json!({ "error": fault.detail(), "errors": { fault.field.as_deref().unwrap_or("base"): [fault.cause] } }),
    )
    .layer(from_fn_with_state(app.clone(), tell_rate_limit))
}

/// Quaderno's clients read these from every reply.
async fn tell_rate_limit(State(app): State<Shared>, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    let standing = app.throttle.standing(&crate::audit::actor().unwrap_or_default());
    for (name, value) in ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"].into_iter().zip(standing) {
        response.headers_mut().insert(name, value.into());
    }
    response
}

/// Clients take their base URL from `href`.
fn identity(Caller(account): &Caller) -> Value {
    let (name, href) = (account.tenant().as_str(), format!("{}/compat/quaderno/api/", account.app.config.public_url));
    let hash = ids::digest(&[name.as_bytes()]);
    let id = u32::from_be_bytes([hash[0] & 0x7f, hash[1], hash[2], hash[3]]);
    json!({ "id": id, "name": name, "email": null, "publishable_key": null, "href": href })
}

struct Caller(Account);

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let secret = basic(&parts.headers).map(|(secret, _)| secret);
        let secret = secret.as_deref().or(crate::auth::credentials(&parts.headers, "bearer"));
        let key =
            app.store.key_with_secret(secret.ok_or_else(|| Fault::unauthorized("credentials are missing"))?).await?;
        app.account(key, DIALECT).map(Self)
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
    Ok(Draft {
        options: Some(Some(options)),
        secret: given.text("auth_key")?.map(Secret::new),
        ..draft(DIALECT, given.text("url")?, given.list("events_types")?)
    })
}

/// All of them, unless a page is asked for.
async fn list(Caller(account): Caller, query: Fields) -> Result<Json<Value>> {
    query.only(&["limit", "page", "created_before"])?;
    let (mut all, page) = (account.all().await?, query.number::<usize>("page")?);
    if let Some(id) = query.number::<u32>("created_before")? {
        all.retain(|stored| stored.location.sid < id);
        all.reverse();
    }
    let limit = query.number("limit")?.or(page.map(|_| USUAL_PAGE)).unwrap_or(usize::MAX);
    Ok(Json(all.iter().skip(page.unwrap_or(1).saturating_sub(1).saturating_mul(limit)).take(limit).map(view).collect()))
}

async fn read(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<Json<Value>> {
    Ok(Json(view(&account.one(id(&path)).await?)))
}

async fn create(Caller(account): Caller, _: NoQuery, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let given = Given::read_any(&body)?.only(&FIELDS, &SHOWN)?;
    given.require(&["url", "events_types"])?;
    let creation = Creation { draft: read_draft(&given, Options::new())?, ..Creation::default() };
    Ok((StatusCode::CREATED, Json(view(&account.app.create(account.tenant(), creation).await?))))
}

async fn update(Caller(account): Caller, _: NoQuery, path: Segments, body: Body) -> Result<Json<Value>> {
    let stored = account.one(id(&path)).await?;
    let draft = read_draft(&Given::read_any(&body)?.only(&FIELDS, &SHOWN)?, stored.subscription.spec.options.clone())?;
    Ok(Json(view(&account.change(&stored, draft).await?)))
}

async fn delete(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<StatusCode> {
    account.delete(id(&path)).await.map(|()| StatusCode::NO_CONTENT)
}

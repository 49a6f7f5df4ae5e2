//! Quaderno's REST API for webhooks.

use super::{Account, NoQuery, VendorBody, basic, draft, in_their_words};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, Segments},
    routes::Routes,
};
use axum::{
    Json,
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::get,
};
use serde_json::{Value, json};
use std::sync::{Arc, OnceLock};
use tallyhook_core::{Secret, Timestamp, draft::Draft, ids, subscription::Options};
use tallyhook_ops::{Actor, Creation, RateStanding, Visible};

const DIALECT: &str = "quaderno";
const FIELDS: [&str; 6] = ["url", "events_types", "auth_key", "options", "encoding", "signature"];
const SHOWN: [&str; 6] = ["id", "last_sent_at", "last_error", "events_sent", "created_at", "updated_at"];
const USUAL_PAGE: usize = 25;

pub(super) fn routes(app: &Shared) -> Routes {
    let all = get(list).post(create);
    let ping = get(async |_: Caller| Json(json!({ "status": "OK" })));
    let authorization = get(async |State(app), caller| Json(json!({ "identity": identity(&app, &caller) })));
    let me = get(async |State(app), caller| Json(identity(&app, &caller)));
    let mut routes = Routes::default().route("/api/webhooks/{id}", get(read).put(update).delete(delete));
    for (name, methods) in [("webhooks", all), ("ping", ping), ("authorization", authorization), ("me", me)] {
        routes = routes.route(&format!("/api/{name}"), methods.clone()).route(&format!("/api/{name}.json"), methods);
    }
    in_their_words(
        routes,
        &[("topics", "events_types")],
        |fault| json!({ "error": fault.detail(), "errors": { fault.field.as_deref().unwrap_or("base"): [fault.cause] } }),
    )
    .wrap(|router| router.layer(from_fn_with_state(app.clone(), tell_rate_limit)))
}

/// Where a handler leaves its caller, for the layer around it.
type CallerSlot = Arc<OnceLock<Actor>>;

/// Quaderno's clients read these from every reply.
async fn tell_rate_limit(State(app): State<Shared>, mut request: Request, next: Next) -> Response {
    let caller = CallerSlot::default();
    request.extensions_mut().insert(caller.clone());
    let mut response = next.run(request).await;
    let was_throttled = response.status() == StatusCode::TOO_MANY_REQUESTS;
    let RateStanding { limit, remaining, reset } = app.ops.rate_standing(caller.get(), was_throttled);
    for (name, value) in
        [("x-ratelimit-limit", limit), ("x-ratelimit-remaining", remaining), ("x-ratelimit-reset", reset)]
    {
        response.headers_mut().insert(name, value.into());
    }
    response
}

/// Clients take their base URL from `href`.
fn identity(app: &Shared, Caller(account): &Caller) -> Value {
    let name = account.access.tenant().as_str();
    let href = format!("{}/compat/quaderno/api/", app.config.public_url);
    let hash = ids::digest(&[name.as_bytes()]);
    let id = u32::from_be_bytes([hash[0] & 0x7f, hash[1], hash[2], hash[3]]);
    json!({ "id": id, "name": name, "email": null, "publishable_key": null, "href": href })
}

struct Caller(Account);

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let key = match basic(&parts.headers) {
            Some((secret, _)) => app.ops.key_by_secret(&secret).await?,
            None => app.bearer_key(&parts.headers).await?,
        };
        if let Some(slot) = parts.extensions.get::<CallerSlot>() {
            slot.get_or_init(|| key.clone());
        }
        Account::of_request(parts, key, DIALECT).map(Self)
    }
}

fn id(path: &Segments) -> &str {
    path.get("id").trim_end_matches(".json")
}

fn view(Visible { sid, subscription, state, .. }: &Visible, secret: &Secret) -> Value {
    let time = |time: Timestamp| format!("{}Z", time.to_the_second());
    json!({
        "id": sid,
        "url": subscription.spec.url,
        "auth_key": secret,
        "events_types": subscription.spec.topics,
        "last_sent_at": Timestamp::unless_zero(state.last_sent).map(time),
        "last_error": Some(&state.last_error).filter(|error| !error.is_empty()),
        "events_sent": Some(state.sent).filter(|count| *count > 0),
        "created_at": time(subscription.created_at),
        "updated_at": time(subscription.updated_at),
    })
}

/// Options that are not given stay as they are in `options`.
fn read_draft(given: &VendorBody, mut options: Options) -> Result<Draft> {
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

/// All of them, oldest first; or a page, newest first, so that its last id leads to the next.
async fn list(Caller(account): Caller, query: Fields) -> Result<Json<Value>> {
    query.only(&["limit", "page", "created_before"])?;
    let mut all = account.all().await?;
    let page = query.number::<usize>("page")?;
    if let Some(id) = query.number::<u32>("created_before")? {
        all.retain(|webhook| webhook.sid < id);
    }
    if !query.0.is_empty() {
        all.reverse();
    }
    let limit = query.number("limit")?.or(page.map(|_| USUAL_PAGE)).unwrap_or(usize::MAX);
    let skipped = page.unwrap_or(1).saturating_sub(1).saturating_mul(limit);
    let shown: Vec<_> = all.into_iter().skip(skipped).take(limit).collect();
    Ok(Json(account.views(&shown, view).await?.into()))
}

async fn show(account: &Account, webhook: Visible) -> Result<Json<Value>> {
    Ok(Json(view(&webhook, &account.access.secrets(&webhook).await?.secret)))
}

async fn read(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<Json<Value>> {
    show(&account, account.one(id(&path)).await?).await
}

async fn create(Caller(account): Caller, _: NoQuery, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let given = VendorBody::read_any(&body)?.only(&FIELDS, &SHOWN)?;
    given.require(&["url", "events_types"])?;
    let creation = Creation { draft: read_draft(&given, Options::new())?, ..Creation::default() };
    Ok((StatusCode::CREATED, show(&account, account.create(creation).await?).await?))
}

async fn update(Caller(account): Caller, _: NoQuery, path: Segments, body: Body) -> Result<Json<Value>> {
    let webhook = account.one(id(&path)).await?;
    let draft =
        read_draft(&VendorBody::read_any(&body)?.only(&FIELDS, &SHOWN)?, webhook.subscription.spec.options.clone())?;
    show(&account, account.change(&webhook, draft).await?).await
}

async fn delete(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<StatusCode> {
    account.delete(id(&path)).await.map(|()| StatusCode::NO_CONTENT)
}

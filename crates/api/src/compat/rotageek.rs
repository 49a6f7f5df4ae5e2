//! Rotageek's API for webhooks.

use super::{Account, Given, NoQuery, draft, in_their_words, is_disabled};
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
use tallyhook_core::{Secret, draft::Draft};
use tallyhook_store::Stored;

const DIALECT: &str = "rotageek";
const FIELDS: [&str; 3] = ["EventName", "Uri", "Secret"];

pub(super) fn routes() -> Router<Shared> {
    let mut routes = Router::new();
    for base in ["/webhooks", "/api/v1/webhooks"] {
        for end in ["", "/"] {
            routes = routes.route(&format!("{base}{end}"), get(list).post(create));
            routes = routes.route(&format!("{base}/{{id}}{end}"), get(read).put(update).delete(delete));
        }
    }
    let names = &[("topics", "EventName"), ("url", "Uri"), ("secret", "Secret")];
    in_their_words(routes, names, |fault| json!({ "Message": fault.detail(), "Field": fault.field }))
}

struct Caller(Account);

impl FromRequestParts<Shared> for Caller {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        app.bearer_account(&parts.headers, DIALECT).await.map(Self)
    }
}

fn view(Stored { location, subscription, .. }: &Stored) -> Value {
    json!({ "Id": location.sid, "EventName": subscription.spec.topics.join(","), "Uri": subscription.spec.masked_url() })
}

fn read_draft(given: &Given) -> Result<Draft> {
    let topics = given.text("EventName")?.map(|name| vec![name]);
    Ok(Draft { secret: given.text("Secret")?.map(Secret::new), ..draft(DIALECT, given.text("Uri")?, topics) })
}

async fn list(Caller(account): Caller, _: NoQuery) -> Result<Json<Value>> {
    Ok(Json(account.all().await?.iter().map(view).collect()))
}

async fn read(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<Json<Value>> {
    Ok(Json(view(&account.one(path.get("id")).await?)))
}

async fn create(Caller(account): Caller, _: NoQuery, body: Body) -> Result<(StatusCode, Json<Value>)> {
    let given = Given::read(&body)?.only(&FIELDS, &["Id"])?;
    given.require(&FIELDS)?;
    let created =
        account.app.create(account.tenant(), Creation { draft: read_draft(&given)?, ..Creation::default() }).await?;
    Ok((StatusCode::CREATED, Json(view(&created))))
}

async fn update(Caller(account): Caller, _: NoQuery, path: Segments, body: Body) -> Result<Json<Value>> {
    let stored = account.one(path.get("id")).await?;
    let changed = account.change(&stored, read_draft(&Given::read(&body)?.only(&FIELDS, &["Id"])?)?).await?;
    // These clients have no other way to bring a disabled one back.
    if is_disabled(&changed) {
        account.set_active(&changed, true).await?;
    }
    Ok(Json(view(&changed)))
}

async fn delete(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<StatusCode> {
    account.delete(path.get("id")).await.map(|()| StatusCode::NO_CONTENT)
}

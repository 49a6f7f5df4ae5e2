//! Rotageek's API for webhooks.

use super::{Account, NoQuery, VendorBody, draft, in_their_words, is_disabled};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Segments},
    routes::Routes,
};
use axum::{
    Json,
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
    routing::get,
};
use serde_json::{Value, json};
use tallyhook_core::{Secret, draft::Draft};
use tallyhook_ops::{Creation, Visible};

const DIALECT: &str = "rotageek";
const FIELDS: [&str; 3] = ["EventName", "Uri", "Secret"];

pub(super) fn routes() -> Routes {
    let mut routes = Routes::default();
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
        let key = app.bearer_key(&parts.headers).await?;
        Account::of_request(parts, key, DIALECT).map(Self)
    }
}

fn view(Visible { sid, subscription, .. }: &Visible) -> Value {
    json!({ "Id": sid, "EventName": subscription.spec.topics.join(","), "Uri": subscription.spec.masked_url() })
}

fn read_draft(given: &VendorBody) -> Result<Draft> {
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
    let given = VendorBody::read(&body)?.only(&FIELDS, &["Id"])?;
    given.require(&FIELDS)?;
    let created = account.create(Creation { draft: read_draft(&given)?, ..Creation::default() }).await?;
    Ok((StatusCode::CREATED, Json(view(&created))))
}

async fn update(Caller(account): Caller, _: NoQuery, path: Segments, body: Body) -> Result<Json<Value>> {
    let webhook = account.one(path.get("id")).await?;
    let changed = account.change(&webhook, read_draft(&VendorBody::read(&body)?.only(&FIELDS, &["Id"])?)?).await?;
    // These clients have no other way to bring a disabled one back.
    if is_disabled(&changed) {
        account.set_active(&changed, true).await?;
    }
    Ok(Json(view(&changed)))
}

async fn delete(Caller(account): Caller, _: NoQuery, path: Segments) -> Result<StatusCode> {
    account.delete(path.get("id")).await.map(|()| StatusCode::NO_CONTENT)
}

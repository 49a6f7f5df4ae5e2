//! The pages that only an operator sees.

use super::{
    charts,
    page::render,
    session::{Posted, Visitor},
};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::Fields,
    native::views::Subscription,
};
use axum::{
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
};
use serde_json::{Value, json};
use tallyhook_broker::Disposal;
use tallyhook_core::TenantId;
use tallyhook_store::Sample;

pub(super) const PAGE: usize = 50;
const MOST_TROUBLED: usize = 10;

pub(super) async fn home(State(app): State<Shared>, visitor: Result<Visitor>) -> Result<Response> {
    let visitor = match visitor {
        Err(Fault { status: StatusCode::UNAUTHORIZED, cause, .. }) => {
            return Ok(render(&app, None, "signin.html", json!({ "cause": cause })));
        }
        other => other?,
    };
    if let Some(tenant) = &visitor.only {
        return Ok(Redirect::to(&visitor.tenant_link(tenant.as_str())).into_response());
    }
    let store = &app.store;
    let (mut samples, totals, troubled, now) =
        tokio::try_join!(store.samples(), store.totals(), store.troubled(MOST_TROUBLED), store.now())?;
    samples.push(Sample::of(now, &totals));
    let troubled: Vec<_> = troubled.iter().map(Subscription::from).collect();
    let subscriptions = totals.subscriptions.iter().sum::<f64>() as u64;
    Ok(visitor.show(
        "overview.html",
        json!({ "charts": charts::of(&samples), "troubled": troubled, "subscriptions": subscriptions }),
    ))
}

pub(super) async fn tenants(visitor: Visitor, query: Fields) -> Result<Response> {
    visitor.require_operator()?;
    if let Some(name) = query.text("name") {
        return Ok(Redirect::to(&visitor.tenant_link(TenantId::parse(name)?.as_str())).into_response());
    }
    let (tenants, next) = visitor.app.tenants(query.text("after"), PAGE).await?;
    Ok(visitor.show("tenants.html", json!({ "tenants": tenants, "next": next, "after": query.text("after") })))
}

async fn show_access(visitor: &Visitor, made: Value) -> Result<Response> {
    visitor.require_operator()?;
    Ok(visitor.show("access.html", json!({ "keys": visitor.app.store.keys(&visitor.tenant()?).await?, "made": made })))
}

pub(super) async fn access(visitor: Visitor) -> Result<Response> {
    show_access(&visitor, Value::Null).await
}

/// Makes a key or a portal link, which is shown this once, or deletes a key.
pub(super) async fn grant(Posted(visitor, form): Posted) -> Result<Response> {
    visitor.require_operator()?;
    let (app, tenant) = (&visitor.app, visitor.tenant()?);
    let made = match (form.text("delete"), form.text("make")) {
        (Some(id), _) => app.delete_key(&tenant, id).await.map(|()| json!({ "deleted": id }))?,
        (None, Some("link")) => json!(app.portal_link(&tenant, None).await?),
        (None, _) => json!(app.create_key(&tenant, Default::default()).await?),
    };
    show_access(&visitor, made).await
}

pub(super) async fn rejected(visitor: Visitor, query: Fields) -> Result<Response> {
    visitor.require_operator()?;
    let (rejected, next) = visitor.app.rejected(query.text("after"), PAGE).await?;
    let values = json!({ "rejected": rejected, "next": next, "after": query.text("after"), "done": query.number::<u64>("done")? });
    Ok(visitor.show("rejected.html", values))
}

pub(super) async fn dispose(Posted(visitor, form): Posted) -> Result<Response> {
    visitor.require_operator()?;
    let (id, disposal) = match (form.text("republish"), form.text("discard")) {
        (Some(id), _) => (id, Disposal::Republish),
        (None, id) => (id.unwrap_or("none"), Disposal::Discard),
    };
    let count = visitor.app.dispose_of_rejected((id != "all").then(|| vec![id.into()]), disposal).await?;
    Ok(Redirect::to(&format!("{}/console/rejected?done={count}", visitor.app.base_path())).into_response())
}

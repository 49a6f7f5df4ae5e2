//! The pages about the installation as a whole.

use super::{
    PAGE, charts,
    page::render,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    Shared,
    fault::Result,
    input::Fields,
    native::{DOCUMENT, views::Subscription},
};
use axum::{extract::State, response::Response};
use serde_json::{Value, json};
use tallyhook_ops::{Listed, Overview, Staff};

/// With their tenants' names.
async fn view(staff: &Staff, Listed { subscriptions, next, total }: Listed) -> Result<Value> {
    let tenants = subscriptions.iter().map(|one| one.subscription.tenant.to_string()).collect();
    let records = staff.with_records(tenants).await?.into_iter();
    let names: Value = records.map(|(id, record)| (id.clone(), record.map_or(id, |record| record.name))).collect();
    let subscriptions = Vec::from_iter(subscriptions.iter().map(Subscription::from));
    Ok(json!({ "subscriptions": subscriptions, "names": names, "next": next, "total": total }))
}

pub(super) async fn home(visitor: Visitor) -> Result<Response> {
    if let Some(pass) = visitor.actor.pass() {
        return Ok(redirect(visitor.tenant_link(pass.tenant.as_str()), ""));
    }
    let staff = visitor.staff()?;
    let (Overview { samples, troubled, subscriptions }, health) = tokio::try_join!(staff.overview(), staff.health())?;
    let values = json!({
        "charts": charts::of(&samples), "troubled": view(&staff, troubled).await?, "subscriptions": subscriptions,
        "health": health,
    });
    Ok(visitor.show("overview.html", values))
}

pub(super) async fn trouble(visitor: Visitor, query: Fields) -> Result<Response> {
    let staff = visitor.staff()?;
    let listed = match query.text("state") {
        Some(state) => staff.subscriptions_in_state(state, query.text("after"), PAGE).await?,
        None => staff.troubled(query.number("after")?.unwrap_or(0), PAGE).await?,
    };
    Ok(visitor.show("trouble.html", json!({ "troubled": view(&staff, listed).await? })))
}

pub(super) async fn pause(Posted(visitor, form): Posted) -> Result<Response> {
    visitor.operator()?.set_paused(form.text("paused") == Some("yes")).await?;
    Ok(redirect(visitor.link("bulk"), ""))
}

/// It needs no signing in. But it lists the admin's routes, so it is no part of the portal.
pub(super) async fn reference(State(app): State<Shared>, visitor: Result<Visitor>) -> Result<Response> {
    if let Ok(visitor) = &visitor {
        visitor.staff()?;
    }
    let values = json!({ "document": serde_json::from_str::<Value>(&DOCUMENT).unwrap_or_default() });
    Ok(render(&app, visitor.map(|visitor| visitor.audience()).unwrap_or_default(), "reference.html", values))
}

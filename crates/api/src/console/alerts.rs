//! The address for alerts: the page where it is set, and the one that a mail's link leads to, where it is confirmed.

use super::{
    page::{Audience, render},
    visitor::{Posted, Visitor},
};
use crate::{Shared, fault::Result, input::Segments};
use axum::{extract::State, response::Response};
use serde_json::json;
use tallyhook_ops::{Manage, Read};

pub(super) async fn show(visitor: Visitor) -> Result<Response> {
    let address = visitor.access::<Read>()?.alert_email().await?;
    Ok(visitor.show("alerts.html", json!({ "address": address })))
}

pub(super) async fn change(Posted(mut visitor, form): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    if visitor.actor.pass().is_none() {
        visitor.existing_tenant()?;
    }
    if let Err(error) = access.set_alert_email(form.text("email").map(|text| text.trim().into())).await {
        visitor.refuse(error)?;
        return show(visitor).await;
    }
    Ok(visitor.go_home("/alerts?done=saved"))
}

fn for_anyone() -> Audience {
    Audience { is_customer: true, ..Audience::default() }
}

/// It takes a button, since mail scanners follow links.
pub(super) async fn ask(State(app): State<Shared>) -> Response {
    render(&app, for_anyone(), "confirm_email.html", json!({}))
}

pub(super) async fn confirm(State(app): State<Shared>, path: Segments) -> Result<Response> {
    let email = app.ops.confirm_email(path.get("code")).await?;
    Ok(render(&app, for_anyone(), "confirm_email.html", json!({ "email": email })))
}

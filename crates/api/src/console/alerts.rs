//! The page that a mail's link leads to, where an address for alerts is confirmed.

use super::page::{Audience, render};
use crate::{Shared, fault::Result, input::Segments};
use axum::{extract::State, response::Response};
use serde_json::json;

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

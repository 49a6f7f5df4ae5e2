//! Signing in and out, and opening a portal link.

use super::{
    credential::{CUSTOMER, Credential},
    page::{Audience, render},
    visitor::{Form, Meant, OPERATOR, redirect},
};
use crate::{
    App, Shared,
    fault::{Fault, Result},
    input::{Fields, Segments, header_text},
};
use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
    response::Response,
};
use serde_json::json;
use tallyhook_core::{Span, ids};

const OPERATOR_SESSION: Span = Span::hours(12);

async fn begin(app: &App, holder: &str, lifetime: Span, in_path: bool) -> Result<Response> {
    let token = format!("{}{}", if holder == OPERATOR { "" } else { CUSTOMER }, ids::random_text(40));
    app.store.grant(&app.session_purpose(), &token, holder, lifetime).await?;
    Ok(Credential { token: Some(token), in_path }.hand_over(app, lifetime))
}

pub(super) async fn sign_in(State(app): State<Shared>, Form(fields): Form) -> Result<Response> {
    if !app.config.admin_token.matches(fields.text("token").unwrap_or_default().trim()) {
        return Err(Fault::unauthorized("That is not the admin token."));
    }
    begin(&app, OPERATOR, OPERATOR_SESSION, false).await
}

/// Only under `dev`: a token in a URL ends up in histories and in proxies' logs.
pub(super) async fn sign_in_by_link(State(app): State<Shared>, query: Fields) -> Result<Response> {
    match app.config.sign_in_by_link && query.text("token").is_some() {
        true => sign_in(State(app), Form(query)).await,
        false => Ok(render(&app, Audience::default(), "signin.html", json!({}))),
    }
}

pub(super) async fn sign_out(Meant(visitor, _): Meant) -> Result<Response> {
    let app = &visitor.app;
    app.store.revoke(&app.session_purpose(), visitor.credential.token.as_deref().unwrap_or_default()).await?;
    let Some(pass) = &visitor.pass else { return Ok(redirect(app.base_path().into(), "/signin")) };
    let values = json!({ "status": 200, "return_url": pass.return_url });
    Ok(render(app, Audience { visitor: None, ..visitor.audience() }, "message.html", values))
}

/// The session ends when the link does.
pub(super) async fn enter_portal(State(app): State<Shared>, path: Segments, headers: HeaderMap) -> Result<Response> {
    let (pass, left) =
        app.open_portal_link(path.get("token")).await?.ok_or_else(|| Fault::new(StatusCode::GONE, ""))?;
    let may_be_framed = !app.config.portal.embed_origins.is_empty();
    begin(&app, &pass.to_text(), left, may_be_framed && header_text(&headers, "sec-fetch-dest") != Some("document"))
        .await
}

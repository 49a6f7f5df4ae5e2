//! Signing in and out, and opening a portal link.

use super::{
    credential::Credential,
    page::{Audience, render},
    visitor::{Form, Posted, redirect},
};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Fields, Segments, header_text},
};
use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
    response::Response,
};
use serde_json::json;

/// Where the visitor was going, if that is one of our own pages.
fn next_page(fields: &Fields) -> &str {
    let is_own = |path: &&str| {
        path.starts_with("/console/") && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
    };
    fields
        .text("next")
        .filter(is_own)
        .filter(|path| !path.split('?').next().unwrap_or_default().contains("/.."))
        .unwrap_or("/")
}

pub(super) async fn sign_in(State(app): State<Shared>, Form(fields): Form) -> Response {
    match app.ops.sign_in(fields.text("token").unwrap_or_default().trim()).await {
        Ok(session) => Credential::hand_over(&app, session, false, next_page(&fields)),
        Err(error) => {
            let values = json!({ "cause": error.cause, "next": next_page(&fields) });
            Fault::from(error).dress(render(&app, Audience::default(), "signin.html", values))
        }
    }
}

/// Only under `dev`: a token in a URL ends up in histories and in proxies' logs.
pub(super) async fn sign_in_by_link(State(app): State<Shared>, query: Fields) -> Response {
    match app.config.sign_in_by_link && query.text("token").is_some() {
        true => sign_in(State(app), Form(query)).await,
        false => render(&app, Audience::default(), "signin.html", json!({})),
    }
}

pub(super) async fn sign_out(Posted(visitor, _): Posted) -> Result<Response> {
    let app = &visitor.app;
    app.ops.sign_out(visitor.arrival.credential.token.as_deref().unwrap_or_default()).await?;
    let Some(pass) = visitor.actor.pass() else { return Ok(redirect(app.base_path().into(), "/signin")) };
    let values = json!({ "status": 200, "return_url": pass.return_url });
    Ok(render(app, Audience { visitor: None, ..visitor.audience() }, "message.html", values))
}

/// The session ends when the link does.
pub(super) async fn enter_portal(State(app): State<Shared>, path: Segments, headers: HeaderMap) -> Result<Response> {
    let session = app.ops.enter_portal(path.get("token")).await?.ok_or_else(|| Fault::new(StatusCode::GONE, ""))?;
    let may_be_framed = !app.config.portal.embed_origins.is_empty();
    let is_framed = may_be_framed && header_text(&headers, "sec-fetch-dest") != Some("document");
    Ok(Credential::hand_over(&app, session, is_framed, "/"))
}

//! What a visitor typed into a form that cannot be shown again, so that an error's page can give it back.

use super::{arrival::Arrival, visitor::is_cross_site};
use crate::{
    Shared,
    fault::Result,
    input::{Body, Fields},
};
use axum::{
    Extension,
    extract::{Request, State},
    http::Method,
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use tallyhook_core::headers::MASK;

/// The fields that a page fills in by itself.
const HIDDEN: [&str; 8] = ["csrf", "once", "deleted_at", "opened", "dialect", "editing", "make", "action"];

/// Each field's name and text.
#[derive(Clone, Default, Serialize)]
pub(super) struct Unsaved(Vec<(String, String)>);

impl Unsaved {
    fn of(form: &Fields) -> Self {
        if form.text("is_button").is_some() {
            return Self::default();
        }
        let is_typed = |(name, text): &&(String, String)| {
            !HIDDEN.contains(&name.as_str()) && !name.ends_with("_zone") && !["", MASK].contains(&text.trim())
        };
        Self(form.0.iter().filter(is_typed).cloned().collect())
    }
}

/// Notes it on the response, even if the session has ended. Another site must not put its own words on our page.
pub(super) async fn note(State(app): State<Shared>, request: Request, next: Next) -> Result<Response> {
    let is_form = request.method() == Method::POST && request.uri().path().contains("/console/");
    let arrival = request.extensions().get::<Arrival>().filter(|arrival| arrival.credential.token.is_some());
    let Some(arrival) = arrival.filter(|_| is_form && !is_cross_site(request.headers())).cloned() else {
        return Ok(next.run(request).await);
    };
    let (parts, body) = request.into_parts();
    let (Body(text), request) = Body::peek(parts, body, &app).await?;
    let form = Fields::parse(&text);
    let unsaved = if arrival.has_sent(&form) { Unsaved::of(&form) } else { Unsaved::default() };
    Ok((Extension(unsaved), next.run(request).await).into_response())
}

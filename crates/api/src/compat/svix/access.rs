//! Portal tokens, and the health route.

use super::{
    applications::Application,
    body::Body,
    errors::unsupported,
    request::{Call, Unsupported},
};
use crate::{Shared, fault::Result};
use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tallyhook_core::Span;
use tallyhook_ops::{LinkRequest, Steer};

const USUAL_EXPIRY: Span = Span::hours(7 * 24);
/// All but transformations, which there are none of to manage.
const FULL_ACCESS: [&str; 5] =
    ["ViewBase", "ViewEndpointSecret", "ManageEndpointSecret", "CreateAttempts", "ManageEndpoint"];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Terms {
    application: Option<Application>,
    read_only: Option<bool>,
    capabilities: Option<Vec<String>>,
    expiry: Option<u32>,
    feature_flags: Unsupported,
    session_id: Option<String>,
}

pub(super) async fn portal(call: Call<Steer>, body: Body) -> Result<Json<Value>> {
    let terms: Terms = body.json_or_default()?;
    terms.feature_flags.refuse("featureFlags", "")?;
    let only_views = match terms.capabilities.as_deref() {
        Some([only]) if only == FULL_ACCESS[0] => true,
        Some(some) if !FULL_ACCESS.iter().all(|needed| some.iter().any(|one| one == needed)) => {
            return Err(unsupported("capabilities", " unless it is ViewBase alone, or all of them"));
        }
        _ => false,
    };
    let request = LinkRequest {
        expires_in: Some(terms.expiry.map_or(USUAL_EXPIRY, |seconds| Span::seconds(seconds.into()))),
        read_only: Some(only_views || terms.read_only == Some(true)),
        return_url: None,
        actor: terms.session_id,
        dialect: Some(tallyhook_dialects::svix::NAME),
    };
    let access = Application::in_path(terms.application.as_ref(), &call).await?;
    let link = access.portal_link(request).await?;
    Ok(Json(json!({ "url": link.url, "token": link.token })))
}

pub(super) async fn log_out(State(app): State<Shared>, request: Request) -> Result<StatusCode> {
    let (mut parts, _) = request.into_parts();
    app.caller(&mut parts, true).await?.end_own_link().await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn health(State(app): State<Shared>) -> Result<StatusCode> {
    app.ops.check_health().await?;
    Ok(StatusCode::NO_CONTENT)
}

//! Routes for tenants, their keys and their portal links.

use super::views::List;
use crate::{
    Shared,
    auth::{Admin, Scope},
    fault::Result,
    input::{Body, Fields},
    ops::{NewKey, PortalLink},
};
use axum::{Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Secret, Span, Timestamp};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct Tenant {
    name: String,
}

/// List tenants
///
/// Admin only. Those that have a subscription or a key.
#[utoipa::path(get, path = "/v1/tenants", tag = "Tenants", operation_id = "list_tenants",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "By name.", body = List<Tenant>)))]
pub(super) async fn list(State(app): State<Shared>, _: Admin, query: Fields) -> Result<Json<List<Tenant>>> {
    let (names, next) = app.tenants(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data: names.into_iter().map(|name| Tenant { name }).collect(), next }))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Key {
    id: String,
    /// Shown once, when the key is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<Secret>,
    created_at: Timestamp,
}

/// Create a key
///
/// Admin only. Its secret opens this tenant's routes, and the vendors' management APIs.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/keys", tag = "Tenants", request_body = Option<NewKey>,
    responses((status = 201, description = "Created.", body = Key)))]
pub(super) async fn create_key(State(app): State<Shared>, scope: Scope, body: Body) -> Result<(StatusCode, Json<Key>)> {
    scope.require_admin()?;
    let key = app.create_key(&scope.tenant, body.json_or_default()?).await?;
    Ok((StatusCode::CREATED, Json(Key { id: key.id, secret: Some(key.secret), created_at: key.created_at })))
}

/// List keys
///
/// Admin only.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/keys", tag = "Tenants",
    responses((status = 200, description = "Without their secrets.", body = List<Key>)))]
pub(super) async fn list_keys(State(app): State<Shared>, scope: Scope) -> Result<Json<List<Key>>> {
    scope.require_admin()?;
    let keys = app.store.keys(&scope.tenant).await?.into_iter();
    Ok(Json(List { data: keys.map(|(id, created_at)| Key { id, secret: None, created_at }).collect(), next: None }))
}

/// Delete a key
///
/// Admin only. It stops working at once.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/keys/{id}", tag = "Tenants",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete_key(State(app): State<Shared>, scope: Scope) -> Result<StatusCode> {
    scope.require_admin()?;
    app.delete_key(&scope.tenant, scope.id()).await.map(|()| StatusCode::NO_CONTENT)
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct LinkRequest {
    /// 1h unless given; up to 7 days.
    expires_in: Option<Span>,
}

/// Create a portal link
///
/// Opening it sets a cookie, and shows the console for this tenant alone.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/portal-links", tag = "Tenants", request_body = Option<LinkRequest>,
    responses((status = 201, description = "Created.", body = PortalLink)))]
pub(super) async fn create_portal_link(
    State(app): State<Shared>,
    scope: Scope,
    body: Body,
) -> Result<(StatusCode, Json<PortalLink>)> {
    let request: LinkRequest = body.json_or_default()?;
    Ok((StatusCode::CREATED, Json(app.portal_link(&scope.tenant, request.expires_in).await?)))
}

//! Routes for tenants' keys and portal links.

use super::views::{Key, List};
use crate::{
    Shared,
    auth::Access,
    fault::Result,
    input::Body,
    ops::{LinkRequest, NewKey, PortalLink},
};
use axum::{Json, extract::State, http::StatusCode};

/// Create a key
///
/// Admin only. Its secret opens this tenant's routes, and the vendors' management APIs.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/keys", tag = "Tenants", request_body = Option<NewKey>,
    responses((status = 201, description = "Created.", body = Key)))]
pub(super) async fn create_key(
    State(app): State<Shared>,
    access: Access,
    body: Body,
) -> Result<(StatusCode, Json<Key>)> {
    access.require_admin()?;
    let key = app.create_key(&access.tenant, body.json_or_default()?).await?;
    Ok((StatusCode::CREATED, Json(Key { secret: Some(key.secret.clone()), ..key.into() })))
}

/// List keys
///
/// Admin only.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/keys", tag = "Tenants",
    responses((status = 200, description = "Without their secrets.", body = List<Key>)))]
pub(super) async fn list_keys(State(app): State<Shared>, access: Access) -> Result<Json<List<Key>>> {
    access.require_admin()?;
    let keys = app.store.keys(&access.tenant).await?.into_iter();
    Ok(Json(List { data: keys.map(Key::from).collect(), next: None }))
}

/// Delete a key
///
/// Admin only. It stops working at once.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/keys/{id}", tag = "Tenants",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete_key(State(app): State<Shared>, access: Access) -> Result<StatusCode> {
    access.require_admin()?;
    app.delete_key(&access.tenant, access.id()).await.map(|()| StatusCode::NO_CONTENT)
}

/// Create a portal link
///
/// It opens the portal for this tenant alone, and ends with the key that made it.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/portal-links", tag = "Tenants", request_body = Option<LinkRequest>,
    responses((status = 201, description = "Created.", body = PortalLink)))]
pub(super) async fn create_portal_link(
    State(app): State<Shared>,
    access: Access,
    body: Body,
) -> Result<(StatusCode, Json<PortalLink>)> {
    let request: LinkRequest = body.json_or_default()?;
    Ok((StatusCode::CREATED, Json(app.portal_link(&access.tenant, request, access.caller.key()).await?)))
}

//! Routes for tenants' keys and portal links.

use super::views::List;
use crate::{
    auth::Allowed,
    fault::Result,
    input::{Body, Fields},
};
use axum::{Json, http::StatusCode};
use tallyhook_ops::{KeyDetails as Key, LinkRequest, Manage, NewKey, PortalLink, Read, Steer};

/// Create a key
///
/// Admin only. Its secret opens this tenant's routes, and the vendors' management APIs.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/keys", tag = "Tenants", request_body = Option<NewKey>,
    responses((status = 201, description = "Created.", body = Key)))]
pub(super) async fn create_key(access: Allowed<Manage>, body: Body) -> Result<(StatusCode, Json<Key>)> {
    let key = access.operator()?.create_key(access.tenant(), body.json_or_default()?).await?;
    Ok((StatusCode::CREATED, Json(key)))
}

/// List keys
///
/// Admin or support only.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/keys", tag = "Tenants",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; all unless given."),
    ),
    responses((status = 200, description = "Without their secrets.", body = List<Key>)))]
pub(super) async fn list_keys(access: Allowed<Read>, query: Fields) -> Result<Json<List<Key>>> {
    let limit = if query.text("limit").is_some() { query.limit()? } else { usize::MAX };
    let skipped = query.number("after")?.unwrap_or(0);
    let all = access.actor().staff()?.keys(access.tenant()).await?;
    let next = Some(limit.saturating_add(skipped)).filter(|end| *end < all.len()).map(|end| end.to_string());
    Ok(Json(List { data: all.into_iter().skip(skipped).take(limit).collect(), next }))
}

/// Delete a key
///
/// Admin only. It stops working at once.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/keys/{id}", tag = "Tenants",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete_key(access: Allowed<Manage>) -> Result<StatusCode> {
    access.operator()?.delete_key(access.tenant(), access.id()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Create a portal link
///
/// It opens the portal for this tenant alone, and ends with the key or token that made it.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/portal-links", tag = "Tenants", request_body = Option<LinkRequest>,
    responses((status = 201, description = "Created.", body = PortalLink)))]
pub(super) async fn create_portal_link(access: Allowed<Steer>, body: Body) -> Result<(StatusCode, Json<PortalLink>)> {
    Ok((StatusCode::CREATED, Json(access.portal_link(body.json_or_default()?).await?)))
}

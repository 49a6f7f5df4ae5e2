//! Routes that hold and release all sending.

use crate::{
    auth::{Admin, Support},
    fault::{Fault, Result},
    input::Body,
};
use axum::Json;
use tallyhook_ops::Pause;

/// A body that names a tenant must not pause them all.
fn refuse_fields(body: &Body) -> Result<()> {
    match body.json_or_default::<serde_json::Map<_, _>>()?.keys().next() {
        Some(name) => Err(Fault::invalid(name, "is not supported here: this route acts on all tenants")),
        None => Ok(()),
    }
}

/// Pause all sending
///
/// Admin only. Events are still taken in and numbered. Feeds stop where they are. No retry is spent, and nothing is
/// skipped or disabled for it. Requests that are in flight finish.
#[utoipa::path(post, path = "/v1/pause", tag = "All tenants",
    responses((status = 200, description = "Paused.", body = Pause)))]
pub(super) async fn pause_all(Admin(operator): Admin, body: Body) -> Result<Json<Pause>> {
    refuse_fields(&body)?;
    Ok(Json(operator.set_paused(true).await?))
}

/// Resume all sending
///
/// Admin only. A subscription that was paused by itself stays paused.
#[utoipa::path(post, path = "/v1/resume", tag = "All tenants",
    responses((status = 200, description = "Resumed.", body = Pause)))]
pub(super) async fn resume_all(Admin(operator): Admin, body: Body) -> Result<Json<Pause>> {
    refuse_fields(&body)?;
    Ok(Json(operator.set_paused(false).await?))
}

/// Tell whether all sending is paused
///
/// Admin or support only.
#[utoipa::path(get, path = "/v1/pause", tag = "All tenants",
    responses((status = 200, description = "Whether it is, and since when.", body = Pause)))]
pub(super) async fn read_pause(Support(staff): Support) -> Result<Json<Pause>> {
    Ok(Json(staff.pause().await?))
}

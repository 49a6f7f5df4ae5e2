//! Routes for replaying and canceling across tenants.

use crate::{
    auth::{Admin, Support},
    fault::Result,
    input::{Body, Segments},
};
use axum::{Json, http::StatusCode};
use tallyhook_core::bulk::Bulk;
use tallyhook_ops::{BulkCancel, BulkReplay};

fn started(bulk: Bulk) -> (StatusCode, Json<Bulk>) {
    (if bulk.dry_run && bulk.is_over() { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(bulk))
}

/// Replay across tenants
///
/// Admin only. It runs in the background, and gives each subscription a replay of its own. A dry run waits up to 20
/// seconds for its count.
#[utoipa::path(post, path = "/v1/replay", tag = "All tenants", request_body = BulkReplay,
    responses(
        (status = 202, description = "Started.", body = Bulk),
        (status = 200, description = "A dry run that is done.", body = Bulk),
    ))]
pub(super) async fn bulk_replay(Admin(operator): Admin, body: Body) -> Result<(StatusCode, Json<Bulk>)> {
    Ok(started(operator.bulk_replay(body.json()?).await?))
}

/// Cancel events
///
/// Admin only, for events that were published by mistake. Their pending deliveries are skipped, and no replay sends
/// them. Feeds show them as erased and `canceled`. It runs in the background, so pause all sending first.
#[utoipa::path(post, path = "/v1/cancel", tag = "All tenants", request_body = BulkCancel,
    responses(
        (status = 202, description = "Started.", body = Bulk),
        (status = 200, description = "A dry run that is done.", body = Bulk),
    ))]
pub(super) async fn bulk_cancel(Admin(operator): Admin, body: Body) -> Result<(StatusCode, Json<Bulk>)> {
    Ok(started(operator.bulk_cancel(body.json()?).await?))
}

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(super) struct BulkActions {
    data: Vec<Bulk>,
}

/// List bulk actions
///
/// Admin or support only. The last 100 are kept.
#[utoipa::path(get, path = "/v1/bulk", tag = "All tenants",
    responses((status = 200, description = "Those that are running come first.", body = BulkActions)))]
pub(super) async fn list_bulk(Support(staff): Support) -> Result<Json<BulkActions>> {
    Ok(Json(BulkActions { data: staff.bulk_actions().await? }))
}

/// Read a bulk action
///
/// Admin or support only.
#[utoipa::path(get, path = "/v1/bulk/{id}", tag = "All tenants",
    responses((status = 200, description = "With its progress.", body = Bulk)))]
pub(super) async fn read_bulk(Support(staff): Support, path: Segments) -> Result<Json<Bulk>> {
    Ok(Json(staff.bulk_action(path.get("id")).await?))
}

/// Stop a bulk action
///
/// Admin only. What it has canceled stays canceled, and what it has queued is still sent.
#[utoipa::path(post, path = "/v1/bulk/{id}/stop", tag = "All tenants",
    responses((status = 200, description = "It is over, or is stopping.", body = Bulk)))]
pub(super) async fn stop_bulk(Admin(operator): Admin, path: Segments) -> Result<Json<Bulk>> {
    Ok(Json(operator.stop_bulk(path.get("id")).await?))
}

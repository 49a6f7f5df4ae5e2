//! Routes for the rejected queue.

use super::views::List;
use crate::{
    auth::{Admin, Support},
    fault::Result,
    input::{Body, Fields},
};
use axum::Json;
use serde::{Deserialize, Serialize};
use tallyhook_core::event::Rejected;
use tallyhook_ops::Disposal;
use utoipa::ToSchema;

/// List rejected messages
///
/// Admin or support only. The newest 1000 are listed; the queue itself keeps them all. One whose time of rejection is
/// not known comes last, and has the start of 1970 as its `at`.
#[utoipa::path(get, path = "/v1/rejected", tag = "Rejected",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Newest first.", body = List<Rejected>)))]
pub(super) async fn list_rejected(Support(staff): Support, query: Fields) -> Result<Json<List<Rejected>>> {
    let page = staff.rejected(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data: page.found, next: page.next }))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Selection {
    /// Without it, every message in the queue.
    ids: Option<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Count {
    count: usize,
}

/// Republish rejected messages
///
/// Admin only. One that is still bad is rejected again.
#[utoipa::path(post, path = "/v1/rejected/republish", tag = "Rejected", request_body = Selection,
    responses((status = 200, description = "How many were published.", body = Count)))]
pub(super) async fn republish(Admin(operator): Admin, body: Body) -> Result<Json<Count>> {
    Ok(Json(Count { count: operator.dispose_of_rejected(body.json::<Selection>()?.ids, Disposal::Republish).await? }))
}

/// Discard rejected messages
///
/// Admin only. They are gone for good.
#[utoipa::path(post, path = "/v1/rejected/discard", tag = "Rejected", request_body = Selection,
    responses((status = 200, description = "How many were discarded.", body = Count)))]
pub(super) async fn discard(Admin(operator): Admin, body: Body) -> Result<Json<Count>> {
    Ok(Json(Count { count: operator.dispose_of_rejected(body.json::<Selection>()?.ids, Disposal::Discard).await? }))
}

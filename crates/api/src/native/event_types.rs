//! Routes for the catalog of event types.

use super::views::List;
use crate::{
    auth::{Admin, Caller},
    fault::Result,
    input::{Body, Fields, Segments},
};
use axum::{Json, http::StatusCode};
use tallyhook_core::catalog::EventType;
use tallyhook_ops::EventTypeSettings;

/// List event types
#[utoipa::path(get, path = "/v1/event-types", tag = "Event types", operation_id = "list_event_types",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "By name.", body = List<EventType>)))]
pub(super) async fn list(Caller(actor): Caller, query: Fields) -> Result<Json<List<EventType>>> {
    let (data, next) = actor.catalog()?.page(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data, next }))
}

/// Read an event type
#[utoipa::path(get, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "read_event_type",
    responses((status = 200, description = "The event type.", body = EventType)))]
pub(super) async fn read(Caller(actor): Caller, path: Segments) -> Result<Json<EventType>> {
    Ok(Json(actor.catalog()?.get(path.get("name")).await?))
}

/// Declare an event type
///
/// Admin only. It replaces any of that name. Events need no declared type.
#[utoipa::path(put, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "put_event_type",
    request_body = EventTypeSettings, responses((status = 200, description = "Saved.", body = EventType)))]
pub(super) async fn put(Admin(operator): Admin, path: Segments, body: Body) -> Result<Json<EventType>> {
    Ok(Json(operator.put_event_type(path.get("name"), body.json()?).await?))
}

/// Delete an event type
///
/// Admin only. Events and subscriptions of that type are not touched.
#[utoipa::path(delete, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "delete_event_type",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete(Admin(operator): Admin, path: Segments) -> Result<StatusCode> {
    operator.delete_event_type(path.get("name")).await?;
    Ok(StatusCode::NO_CONTENT)
}

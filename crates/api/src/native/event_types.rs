//! Routes for the catalog of event types.

use super::views::List;
use crate::{
    Shared,
    auth::{Admin, Caller},
    fault::Result,
    input::{Body, Fields, Segments},
    ops::EventTypeSettings,
};
use axum::{Json, extract::State, http::StatusCode};
use tallyhook_core::{catalog::EventType, tenant::Scope};

/// List event types
#[utoipa::path(get, path = "/v1/event-types", tag = "Event types", operation_id = "list_event_types",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "By name.", body = List<EventType>)))]
pub(super) async fn list(State(app): State<Shared>, caller: Caller, query: Fields) -> Result<Json<List<EventType>>> {
    caller.require(Scope::Read)?;
    let (data, next) = app.event_types(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data, next }))
}

/// Read an event type
#[utoipa::path(get, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "read_event_type",
    responses((status = 200, description = "The event type.", body = EventType)))]
pub(super) async fn read(State(app): State<Shared>, caller: Caller, path: Segments) -> Result<Json<EventType>> {
    caller.require(Scope::Read)?;
    app.event_type(path.get("name")).await.map(Json)
}

/// Declare an event type
///
/// Admin only. It replaces any of that name. Events need no declared type.
#[utoipa::path(put, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "put_event_type",
    request_body = EventTypeSettings, responses((status = 200, description = "Saved.", body = EventType)))]
pub(super) async fn put(State(app): State<Shared>, _: Admin, path: Segments, body: Body) -> Result<Json<EventType>> {
    app.put_event_type(path.get("name"), body.json()?).await.map(Json)
}

/// Delete an event type
///
/// Admin only. Events and subscriptions of that type are not touched.
#[utoipa::path(delete, path = "/v1/event-types/{name}", tag = "Event types", operation_id = "delete_event_type",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete(State(app): State<Shared>, _: Admin, path: Segments) -> Result<StatusCode> {
    app.delete_event_type(path.get("name")).await.map(|()| StatusCode::NO_CONTENT)
}

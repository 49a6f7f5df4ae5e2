//! Routes for reading and erasing events.

use super::views::{Event, EventSummary, List};
use crate::{auth::Allowed, fault::Result, input::Fields};
use axum::{Json, http::StatusCode};
use tallyhook_ops::{Manage, Read};

/// List events
///
/// Those that matched no subscription are listed too. A page may be short and still have a `next`.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/events", tag = "Events", operation_id = "list_events",
    params(
        ("type" = Option<String>, Query, description = "A type, or a pattern as in topics."),
        ("channel" = Option<String>, Query, description = "Only those with this channel."),
        ("since" = Option<String>, Query, description = "Created at this time or later."),
        ("until" = Option<String>, Query, description = "Created at this time or earlier."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Newest first, without their payloads.", body = List<EventSummary>)))]
pub(super) async fn list(access: Allowed<Read>, query: Fields) -> Result<Json<List<EventSummary>>> {
    let (events, next) = access.search_events(query.event_search()?, query.limit()?).await?;
    Ok(Json(List { data: events.iter().map(EventSummary::from).collect(), next }))
}

/// Read an event
///
/// `id` may also be the `Webhook-Id` of a request that carried it. An event is here a moment after it is published.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/events/{id}", tag = "Events", operation_id = "read_event",
    responses((status = 200, description = "With its payload and deliveries.", body = Event)))]
pub(super) async fn read(access: Allowed<Read>) -> Result<Json<Event>> {
    // The route for batches leads here too, for an event that has that word as its id.
    let found = access.event(Some(access.id()).filter(|id| !id.is_empty()).unwrap_or("batch")).await?;
    Ok(Json(Event::new(&found.event, &access.deliveries_of(&found).await?)))
}

/// Erase an event's payload
///
/// The endpoints' responses to it go too, and its pending deliveries are skipped. It keeps its numbers. If its
/// id has named several events, all are erased.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/events/{id}/payload", tag = "Events", operation_id = "erase_payload",
    responses((status = 204, description = "Erased.")))]
pub(super) async fn erase(access: Allowed<Manage>) -> Result<StatusCode> {
    access.erase_payload_of(access.id()).await?;
    Ok(StatusCode::NO_CONTENT)
}

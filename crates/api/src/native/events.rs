//! Routes for publishing, and for the rejected queue.

use super::views::List;
use crate::{
    Shared,
    auth::{Admin, Scope},
    fault::Result,
    input::{Body, Fields, header_text},
};
use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tallyhook_broker::Disposal;
use tallyhook_core::event::{Candidate, Rejected};
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEvent {
    /// What subscriptions' topics match, like `invoice.created`.
    #[serde(rename = "type")]
    kind: String,
    /// Any JSON value. Its bytes are kept.
    #[schema(value_type = serde_json::Value)]
    data: Box<RawValue>,
    /// A repeat within the tenant is dropped. Made for you unless given.
    id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Published {
    id: String,
}

/// Publish an event
#[utoipa::path(post, path = "/v1/tenants/{tenant}/events", tag = "Events", request_body = NewEvent,
    responses((status = 202, description = "RabbitMQ has confirmed it.", body = Published)))]
pub(super) async fn publish(
    State(app): State<Shared>,
    scope: Scope,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Published>)> {
    let event: NewEvent = body.json()?;
    let candidate = Candidate {
        tenant: Some(scope.tenant.as_str()),
        id: event.id.as_deref(),
        kind: &event.kind,
        body: event.data.get().as_bytes(),
        charset: None,
        traceparent: header_text(&headers, "traceparent"),
    };
    Ok((StatusCode::ACCEPTED, Json(Published { id: app.publish(candidate).await? })))
}

/// List rejected messages
///
/// Admin only. The newest 1000 are listed; the queue itself keeps them all.
#[utoipa::path(get, path = "/v1/rejected", tag = "Rejected",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Newest first.", body = List<Rejected>)))]
pub(super) async fn list_rejected(State(app): State<Shared>, _: Admin, query: Fields) -> Result<Json<List<Rejected>>> {
    let (data, next) = app.rejected(query.text("after"), query.limit()?).await?;
    Ok(Json(List { data, next }))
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
pub(super) async fn republish(State(app): State<Shared>, _: Admin, body: Body) -> Result<Json<Count>> {
    Ok(Json(Count { count: app.dispose_of_rejected(body.json::<Selection>()?.ids, Disposal::Republish).await? }))
}

/// Discard rejected messages
///
/// Admin only. They are gone for good.
#[utoipa::path(post, path = "/v1/rejected/discard", tag = "Rejected", request_body = Selection,
    responses((status = 200, description = "How many were discarded.", body = Count)))]
pub(super) async fn discard(State(app): State<Shared>, _: Admin, body: Body) -> Result<Json<Count>> {
    Ok(Json(Count { count: app.dispose_of_rejected(body.json::<Selection>()?.ids, Disposal::Discard).await? }))
}

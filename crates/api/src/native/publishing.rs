//! Routes for publishing.

use crate::{
    auth::Allowed,
    fault::{Fault, Result},
    idempotency,
    input::{Body, header_list, header_text},
};
use axum::{
    Json,
    http::{HeaderMap, StatusCode},
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::HashMap;
use tallyhook_core::{Event, event::Candidate, limits};
use tallyhook_ops::{Access, Publish};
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
    /// Up to 10 labels. A subscription that names channels takes only events that have one of them.
    channels: Option<Vec<String>>,
}

impl NewEvent {
    /// `index` is its place in the request.
    fn check(self, access: &Access<Publish>, headers: &HeaderMap, index: usize) -> Result<Event> {
        let id = self.id.or_else(|| idempotency::key(headers).map(|key| access.actor().event_id_for(key, index)));
        let candidate = Candidate {
            id: id.as_deref(),
            kind: &self.kind,
            body: self.data.get().as_bytes(),
            traceparent: header_text(headers, "traceparent"),
            tracestate: Some(&header_list(headers, "tracestate")),
            channels: self.channels.as_deref().unwrap_or_default(),
            ..Candidate::default()
        };
        Ok(access.check_event(candidate)?)
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Published {
    id: String,
}

/// Publish an event
#[utoipa::path(post, path = "/v1/tenants/{tenant}/events", tag = "Events", request_body = NewEvent,
    responses((status = 202, description = "RabbitMQ has confirmed it.", body = Published)))]
pub(super) async fn publish(
    access: Allowed<Publish>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<Published>)> {
    let event = body.json::<NewEvent>()?.check(&access, &headers, 0)?;
    Ok((StatusCode::ACCEPTED, Json(Published { id: access.publish(vec![event]).await?.remove(0) })))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewEvents {
    events: Vec<NewEvent>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct AllPublished {
    /// In the order given.
    ids: Vec<String>,
}

/// Publish several events
///
/// Up to 1000, in a body of up to twice `MAX_PAYLOAD` and 256 KiB. If one is faulty, none is published. They are
/// numbered in this order. After a 503 some may be in, so send them all again with the same ids or `Idempotency-Key`.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/events/batch", tag = "Events", request_body = NewEvents,
    responses((status = 202, description = "RabbitMQ has confirmed them all.", body = AllPublished)))]
pub(super) async fn publish_batch(
    access: Allowed<Publish>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<AllPublished>)> {
    let NewEvents { events } = body.json()?;
    if !(1..=limits::PUBLISHED_AT_ONCE).contains(&events.len()) {
        return Err(Fault::invalid("events", format!("must list 1 to {} events", limits::PUBLISHED_AT_ONCE)));
    }
    let check = |(index, event): (usize, NewEvent)| {
        event.check(&access, &headers, index).map_err(|fault| {
            let field = format!("events[{index}].{}", fault.field.as_deref().unwrap_or_default());
            fault.on(&field)
        })
    };
    let events: Vec<_> = events.into_iter().enumerate().map(check).collect::<Result<_>>()?;
    let mut by_id = HashMap::with_capacity(events.len());
    for (index, event) in events.iter().enumerate() {
        if by_id
            .insert(&event.id, event)
            .is_some_and(|other| (&other.kind, &other.payload) != (&event.kind, &event.payload))
        {
            return Err(Fault::invalid(
                &format!("events[{index}].id"),
                "is also the id of an earlier event with another type or payload",
            ));
        }
    }
    Ok((StatusCode::ACCEPTED, Json(AllPublished { ids: access.publish(events).await? })))
}

//! Routes for a subscription's log: deliveries, replay and the feed.

use super::views::Delivery;
use crate::{
    auth::{Allowed, FeedReader},
    fault::{Fault, Result},
    input::{Body, Fields},
    server::Stopping,
};
use axum::{Extension, Json, http::StatusCode};
use serde::Serialize;
use serde_json::value::RawValue;
use tallyhook_core::{Timestamp, delivery::Status};
use tallyhook_ops::{Period, Query, Read, Replay, Steer};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct Deliveries {
    data: Vec<Delivery>,
    /// Pass it as `after` for the next page, or as `before` when descending. A page may be short and
    /// still have one. Null on the last.
    next: Option<u64>,
}

/// List deliveries
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}/deliveries", tag = "Deliveries", operation_id = "list_deliveries",
    params(
        ("after" = Option<u64>, Query, description = "Only numbers above this."),
        ("before" = Option<u64>, Query, description = "Only numbers below this."),
        ("status" = Option<Status>, Query, description = "Only those with this status."),
        ("event_id" = Option<String>, Query, description = "Only this event's delivery."),
        ("since" = Option<String>, Query, description = "Only those whose events were created at this time or later."),
        ("until" = Option<String>, Query, description = "Only those whose events were created at this time or earlier."),
        ("order" = Option<String>, Query, description = "`asc`, or `desc` for the newest first."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "By `increment_id`.", body = Deliveries)))]
pub(super) async fn list(access: Allowed<Read>, fields: Fields) -> Result<Json<Deliveries>> {
    let of = access.subscription(access.id()).await?;
    let dated = access.numbers_in(&of, fields.period()?).await?;
    let query = Query {
        status: fields.text("status").map(str::parse).transpose()?,
        event_id: fields.text("event_id"),
        from: fields.number::<u64>("after")?.unwrap_or(0).saturating_add(1).max(*dated.start()),
        to: fields.number::<u64>("before")?.unwrap_or(u64::MAX).saturating_sub(1).min(*dated.end()),
        newest_first: match fields.text("order") {
            None | Some("asc") => false,
            Some("desc") => true,
            Some(_) => return Err(Fault::invalid("order", "must be asc or desc")),
        },
        limit: fields.limit()?,
        payloads: false,
    };
    let page = access.page(&of, &query).await?;
    Ok(Json(Deliveries { data: page.entries.iter().map(Delivery::from).collect(), next: page.next }))
}

/// Read a delivery
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}/deliveries/{increment_id}", tag = "Deliveries",
    operation_id = "read_delivery", responses((status = 200, description = "With its attempts, payload and request.", body = Delivery)))]
pub(super) async fn read(access: Allowed<Read>) -> Result<Json<Delivery>> {
    let of = access.subscription(access.id()).await?;
    let entry = access.delivery(&of, access.path.get("increment_id")).await?;
    Ok(Json(Delivery::from(&entry).with(access.request_of(&of, &entry).await?)))
}

#[derive(Serialize, ToSchema)]
pub(super) struct Replayed {
    replayed: u64,
}

/// Replay deliveries
///
/// Numbers and `webhook-id` stay, and the retry schedule starts afresh. One that waits for a retry goes now.
/// `{}` replays the whole log.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/replay", tag = "Deliveries",
    request_body = Replay, responses((status = 202, description = "They are pending again.", body = Replayed)))]
pub(super) async fn replay(access: Allowed<Steer>, body: Body) -> Result<(StatusCode, Json<Replayed>)> {
    let of = access.subscription(access.id()).await?;
    let replayed = access.replay(&of, body.json()?).await?;
    Ok((StatusCode::ACCEPTED, Json(Replayed { replayed })))
}

/// Send all that is outstanding
///
/// For when an endpoint has been fixed. It resumes the subscription, and sends now what waits for a retry, what has
/// failed and what was skipped.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/recover", tag = "Deliveries",
    request_body = Option<Period>, responses((status = 202, description = "They are on their way.", body = Replayed)))]
pub(super) async fn recover(access: Allowed<Steer>, body: Body) -> Result<(StatusCode, Json<Replayed>)> {
    let of = access.subscription(access.id()).await?;
    let replayed = access.recover(&of, body.json_or_default()?).await?;
    Ok((StatusCode::ACCEPTED, Json(Replayed { replayed })))
}

/// An event as the feed and a Standard Webhooks request carry it.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes text that the dialect writes")]
pub(super) struct Envelope {
    id: String,
    r#type: String,
    timestamp: Timestamp,
    increment_id: u64,
    /// Present only if the payload has been erased or the event canceled, and `data` is null.
    erased: Option<bool>,
    /// Present only if the sender has taken the event back.
    canceled: Option<bool>,
    /// The payload.
    data: serde_json::Value,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Feed {
    /// With no number missing.
    #[schema(value_type = Vec<Envelope>)]
    data: Vec<Box<RawValue>>,
    /// The last number given.
    head: u64,
    /// The number from which the log is whole.
    oldest: u64,
}

/// Read the feed
///
/// For receivers, to fill gaps or in place of a URL. The subscription's `feed_token` opens this route and no other. Answers
/// 410, with `oldest`, if the next event has expired.
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}/events", tag = "Deliveries",
    params(
        ("after" = Option<u64>, Query, description = "The last number that the receiver has."),
        ("wait" = Option<String>, Query, description = "If there is no such event yet, how long to wait for one: up to `30s`."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "The events after that number.", body = Feed)))]
pub(super) async fn feed(
    FeedReader(feed): FeedReader,
    Extension(Stopping(stop)): Extension<Stopping>,
    query: Fields,
) -> Result<Json<Feed>> {
    let after = query.number("after")?.unwrap_or(0);
    let wait = query.span("wait")?.unwrap_or_default();
    let page = feed.wait_after(after, query.limit()?, wait, stop.cancelled()).await?;
    let envelopes = page.events.iter().map(tallyhook_dialects::standard::envelope);
    let data = envelopes.map_while(|envelope| RawValue::from_string(envelope).ok()).collect();
    Ok(Json(Feed { data, head: page.head, oldest: page.oldest }))
}

//! Routes for subscriptions.

use super::views::{List, NewSubscription, Subscription};
use crate::{
    auth::{Allowed, Support},
    fault::Result,
    input::{Body, Fields},
};
use axum::{Json, http::StatusCode};
use serde::Serialize;
use tallyhook_core::draft::Draft;
use tallyhook_ops::{Action, Creation, Listed, Manage, Read, Rotation, Secrets, Steer, TestEvent};

/// Create a subscription
///
/// The reply has its `secret` and `feed_token`. An event published after this answers reaches it.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions", tag = "Subscriptions", operation_id = "create_subscription",
    request_body = Draft, responses((status = 201, description = "Created.", body = NewSubscription)))]
pub(super) async fn create(access: Allowed<Manage>, body: Body) -> Result<(StatusCode, Json<NewSubscription>)> {
    let created = access.create(Creation { draft: body.json()?, ..Creation::default() }).await?;
    let subscription = Subscription::with_warnings(&access, &created).await;
    Ok((StatusCode::CREATED, Json(NewSubscription { subscription, secrets: access.secrets(&created).await? })))
}

/// List subscriptions
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions", tag = "Subscriptions", operation_id = "list_subscriptions",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("cursor" = Option<String>, Query, description = "Another name for `after`."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Oldest first.", body = List<Subscription>)))]
pub(super) async fn list(access: Allowed<Read>, query: Fields) -> Result<Json<List<Subscription>>> {
    let after = query.number("after")?.or(query.number("cursor")?).unwrap_or(0);
    let (found, next) = access.subscriptions(after, query.limit()?).await?;
    Ok(Json(List { data: found.iter().map(Subscription::from).collect(), next: next.map(|sid| sid.to_string()) }))
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct SubscriptionsInState {
    data: Vec<Subscription>,
    /// Pass it as `after` for the next page. Null on the last.
    next: Option<String>,
    /// Over all pages.
    total: u64,
}

/// List subscriptions in trouble
///
/// Admin or support only. It goes across all tenants.
#[utoipa::path(get, path = "/v1/subscriptions", tag = "All tenants", operation_id = "list_subscriptions_in_state",
    params(
        ("state" = String, Query, description = "`failing` if its last attempt failed, `disabled` or `paused`."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "In a fixed order.", body = SubscriptionsInState)))]
pub(super) async fn list_in_state(Support(staff): Support, query: Fields) -> Result<Json<SubscriptionsInState>> {
    let state = query.text("state").unwrap_or_default();
    let Listed { subscriptions, next, total } =
        staff.subscriptions_in_state(state, query.text("after"), query.limit()?).await?;
    Ok(Json(SubscriptionsInState { data: subscriptions.iter().map(Subscription::from).collect(), next, total }))
}

/// Read a subscription
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "read_subscription",
    responses((status = 200, description = "Without its secrets.", body = Subscription)))]
pub(super) async fn read(access: Allowed<Read>) -> Result<Json<Subscription>> {
    let found = access.subscription(access.id()).await?;
    Ok(Json(Subscription::with_warnings(&access, &found).await))
}

/// Change a subscription
///
/// A field left out stays as it is; null restores its default. Pending deliveries follow the change.
#[utoipa::path(patch, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "change_subscription",
    request_body = Draft, responses((status = 200, description = "Changed.", body = Subscription)))]
pub(super) async fn change(access: Allowed<Manage>, body: Body) -> Result<Json<Subscription>> {
    let changed = access.change(access.id(), body.json()?).await?;
    Ok(Json(Subscription::with_warnings(&access, &changed).await))
}

/// Delete a subscription
///
/// No further attempt at it begins. Its backlog and log are freed in the background.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "delete_subscription",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete(access: Allowed<Manage>) -> Result<StatusCode> {
    access.delete(access.id()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Read the secret and the feed token
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}/secret", tag = "Subscriptions", operation_id = "read_secret",
    responses((status = 200, description = "The secrets.", body = Secrets)))]
pub(super) async fn secret(access: Allowed<Manage>) -> Result<Json<Secrets>> {
    Ok(Json(access.secrets(&access.subscription(access.id()).await?).await?))
}

/// Rotate the secret
///
/// Each old secret signs too until its own overlap ends; up to 7 of them.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/rotate-secret", tag = "Subscriptions",
    request_body = Option<Rotation>, responses((status = 200, description = "The new secrets.", body = Secrets)))]
pub(super) async fn rotate_secret(access: Allowed<Manage>, body: Body) -> Result<Json<Secrets>> {
    Ok(Json(access.rotate(access.id(), body.json_or_default()?).await?))
}

async fn control(access: Allowed<Steer>, action: Action) -> Result<Json<Subscription>> {
    Ok(Json(Subscription::from(&access.control(access.id(), action).await?)))
}

/// Pause
///
/// Events are numbered and held. After 30 days the subscription is disabled.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/pause", tag = "Subscriptions",
    responses((status = 200, description = "Paused.", body = Subscription)))]
pub(super) async fn pause(access: Allowed<Steer>) -> Result<Json<Subscription>> {
    control(access, Action::Pause).await
}

/// Resume
///
/// Also enables a disabled subscription, and closes an open breaker. What was skipped needs a replay.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/resume", tag = "Subscriptions",
    responses((status = 200, description = "Active.", body = Subscription)))]
pub(super) async fn resume(access: Allowed<Steer>) -> Result<Json<Subscription>> {
    control(access, Action::Resume).await
}

#[derive(Serialize, utoipa::ToSchema)]
pub(super) struct Tested {
    id: String,
    increment_id: u64,
}

/// Send a test event
///
/// A real, numbered event to this subscription alone, whatever its topics and filter.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/test", tag = "Subscriptions",
    request_body = Option<TestEvent>, responses((status = 202, description = "Numbered.", body = Tested)))]
pub(super) async fn test(access: Allowed<Manage>, body: Body) -> Result<(StatusCode, Json<Tested>)> {
    let to = access.subscription(access.id()).await?;
    let (id, increment_id) = access.send_test(&to, body.json_or_default()?).await?;
    Ok((StatusCode::ACCEPTED, Json(Tested { id, increment_id })))
}

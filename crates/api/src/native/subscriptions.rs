//! Routes for subscriptions.

use super::views::{List, NewSubscription, Secrets, Subscription};
use crate::{
    Shared,
    auth::Access,
    fault::{Fault, Result},
    input::{Body, Fields},
    ops::{Creation, Rotation, TestEvent},
};
use axum::{Json, extract::State, http::StatusCode};
use serde::Serialize;
use tallyhook_core::draft::Draft;
use tallyhook_store::Action;

/// Create a subscription
///
/// The reply has its `secret` and `feed_token`. An event published after this answers reaches it.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions", tag = "Subscriptions", operation_id = "create_subscription",
    request_body = Draft, responses((status = 201, description = "Created.", body = NewSubscription)))]
pub(super) async fn create(
    State(app): State<Shared>,
    access: Access,
    body: Body,
) -> Result<(StatusCode, Json<NewSubscription>)> {
    let stored = app.create(&access.tenant, Creation { draft: body.json()?, ..Creation::default() }).await?;
    Ok((
        StatusCode::CREATED,
        Json(NewSubscription {
            subscription: Subscription::whole(&app, &stored, true).await,
            secrets: (&stored).into(),
        }),
    ))
}

/// List subscriptions
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions", tag = "Subscriptions", operation_id = "list_subscriptions",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Oldest first.", body = List<Subscription>)))]
pub(super) async fn list(State(app): State<Shared>, access: Access, query: Fields) -> Result<Json<List<Subscription>>> {
    let after = query.number("after")?.or(query.number("cursor")?).unwrap_or(0);
    let (found, next) = app.store.subscriptions(&access.tenant, after, query.limit()?).await?;
    Ok(Json(List {
        data: found.iter().map(|stored| Subscription::new(stored, access.sees_secrets())).collect(),
        next: next.map(|sid| sid.to_string()),
    }))
}

/// Read a subscription
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "read_subscription",
    responses((status = 200, description = "Without its secrets.", body = Subscription)))]
pub(super) async fn read(State(app): State<Shared>, access: Access) -> Result<Json<Subscription>> {
    let stored = app.subscription(&access.tenant, access.id()).await?;
    Ok(Json(Subscription::whole(&app, &stored, access.sees_secrets()).await))
}

/// Change a subscription
///
/// A field left out stays as it is; null restores its default. Pending deliveries follow the change.
#[utoipa::path(patch, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "change_subscription",
    request_body = Draft, responses((status = 200, description = "Changed.", body = Subscription)))]
pub(super) async fn change(State(app): State<Shared>, access: Access, body: Body) -> Result<Json<Subscription>> {
    let stored = app.change(&access.tenant, access.id(), body.json()?).await?;
    Ok(Json(Subscription::whole(&app, &stored, true).await))
}

/// Delete a subscription
///
/// No further attempt at it begins. Its backlog and log are freed in the background.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/subscriptions/{id}", tag = "Subscriptions", operation_id = "delete_subscription",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete(State(app): State<Shared>, access: Access) -> Result<StatusCode> {
    app.control(&access.tenant, access.id(), Action::Delete).await.map(|_| StatusCode::NO_CONTENT)
}

/// Read the secret and the feed token
#[utoipa::path(get, path = "/v1/tenants/{tenant}/subscriptions/{id}/secret", tag = "Subscriptions", operation_id = "read_secret",
    responses((status = 200, description = "The secrets.", body = Secrets)))]
pub(super) async fn secret(State(app): State<Shared>, access: Access) -> Result<Json<Secrets>> {
    Ok(Json((&app.subscription(&access.tenant, access.id()).await?).into()))
}

/// Rotate the secret
///
/// Each old secret signs too until its own overlap ends; up to 7 of them.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/rotate-secret", tag = "Subscriptions",
    request_body = Option<Rotation>, responses((status = 200, description = "The new secrets.", body = Secrets)))]
pub(super) async fn rotate_secret(State(app): State<Shared>, access: Access, body: Body) -> Result<Json<Secrets>> {
    Ok(Json((&app.rotate(&access.tenant, access.id(), body.json_or_default()?).await?).into()))
}

async fn control(app: Shared, access: Access, action: Action) -> Result<Json<Subscription>> {
    let stored = app.control(&access.tenant, access.id(), action).await?;
    stored.map(|stored| Json((&stored).into())).ok_or_else(|| Fault::not_found("subscription"))
}

/// Pause
///
/// Events are numbered and held. After 30 days the subscription is disabled.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/pause", tag = "Subscriptions",
    responses((status = 200, description = "Paused.", body = Subscription)))]
pub(super) async fn pause(State(app): State<Shared>, access: Access) -> Result<Json<Subscription>> {
    control(app, access, Action::Pause).await
}

/// Resume
///
/// Also enables a disabled subscription, and closes an open breaker. What was skipped needs a replay.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/subscriptions/{id}/resume", tag = "Subscriptions",
    responses((status = 200, description = "Active.", body = Subscription)))]
pub(super) async fn resume(State(app): State<Shared>, access: Access) -> Result<Json<Subscription>> {
    control(app, access, Action::Resume).await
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
pub(super) async fn test(State(app): State<Shared>, access: Access, body: Body) -> Result<(StatusCode, Json<Tested>)> {
    let stored = app.subscription(&access.tenant, access.id()).await?;
    let (id, increment_id) = app.send_test(&stored, body.json_or_default()?).await?;
    Ok((StatusCode::ACCEPTED, Json(Tested { id, increment_id })))
}

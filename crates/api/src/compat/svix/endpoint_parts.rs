//! An endpoint's secret, headers and counts.

use super::request::Call;
use crate::{
    fault::Result,
    input::Body,
    native::views::Subscription,
    ops::{Period, Rotation},
};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tallyhook_core::{
    Secret, Span,
    delivery::Status,
    draft::Draft,
    headers::{Headers, MASK},
    limits,
};
use tallyhook_dialects::Sender;
use tallyhook_store::{Query, Selection, Stored};

/// For Ed25519, Svix gives the public key.
fn key_of(Stored { subscription, .. }: &Stored) -> Result<Json<Value>> {
    let public = Sender::new(subscription)?.public_key();
    Ok(Json(json!({ "key": public.as_deref().unwrap_or(subscription.spec.secret.expose()) })))
}

pub(super) async fn secret(call: Call) -> Result<Json<Value>> {
    key_of(&call.endpoint().await?)
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct NewSecret {
    key: Option<Secret>,
    grace_period_seconds: Option<u32>,
}

pub(super) async fn rotate(call: Call, body: Body) -> Result<Json<Value>> {
    let (subscription, given): (_, NewSecret) = (call.endpoint().await?.subscription, body.json_or_default()?);
    let overlap = given.grace_period_seconds.map(|seconds| Span::seconds(seconds.into()));
    let rotated = call
        .app
        .rotate(&subscription.tenant, &subscription.id, Rotation { secret: given.key, overlap, feed_token: false })
        .await;
    key_of(&rotated.map_err(|fault| crate::compat::renamed(fault, &[("secret", "key")]))?)
}

pub(super) async fn headers(call: Call) -> Result<Json<Value>> {
    let all = Subscription::new(&call.endpoint().await?, call.sees_secrets()).headers;
    let (hidden, shown): (Headers, Headers) = all.into_iter().partition(|(_, value)| value == MASK);
    Ok(Json(json!({ "headers": shown, "sensitive": hidden.keys().collect::<Vec<_>>() })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct HeaderChanges {
    /// Null takes one away.
    headers: BTreeMap<String, Option<String>>,
    delete_headers: Option<Vec<String>>,
}

async fn change_headers(call: Call, body: Body, keep_others: bool) -> Result<StatusCode> {
    let (subscription, given): (_, HeaderChanges) = (call.endpoint().await?.subscription, body.json()?);
    let is_named = |name: &str| {
        given.headers.keys().chain(given.delete_headers.iter().flatten()).any(|one| one.eq_ignore_ascii_case(name))
    };
    let write = |present: &mut tallyhook_core::Subscription| {
        let kept = present.spec.headers.clone().into_iter().filter(|(name, _)| keep_others && !is_named(name));
        let new = given.headers.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        Ok(Draft { headers: Some(Some(kept.chain(new).collect())), ..Draft::default() })
    };
    call.app.change_with(&subscription.tenant, &subscription.id, write).await.map(|_| StatusCode::NO_CONTENT)
}

pub(super) async fn put_headers(call: Call, body: Body) -> Result<StatusCode> {
    change_headers(call, body, false).await
}

pub(super) async fn patch_headers(call: Call, body: Body) -> Result<StatusCode> {
    change_headers(call, body, true).await
}

/// Those that have been tried are the oldest that are pending, so only so many pages are looked through.
const PENDING_PAGES: usize = 20;

pub(super) async fn stats(call: Call) -> Result<Json<Value>> {
    call.query.only(&["since", "until"])?;
    let (app, stored) = (&call.app, call.endpoint().await?);
    let all =
        app.numbers_in(&stored, Period { since: call.query.time("since")?, until: call.query.time("until")? }).await?;
    let count = async |status| app.history.count_replay(&stored, Selection { status: Some(status), ..all }).await;
    let (mut pending, mut sending, mut from) = (0, 0, Some(all.from));
    for _ in 0..PENDING_PAGES {
        let Some(start) = from else { break };
        let page = app
            .page(
                &stored,
                &Query {
                    status: Some(Status::Pending),
                    from: start,
                    to: all.to,
                    limit: limits::PAGE,
                    ..Query::default()
                },
            )
            .await?;
        let tried = page.entries.iter().filter(|entry| !entry.attempts.is_empty()).count() as u64;
        (pending, sending, from) =
            (pending + page.entries.len() as u64 - tried, sending + tried, page.next.map(|last| last + 1));
    }
    pending += from.map_or(0, |rest| {
        (all.to + 1).saturating_sub(rest).min(stored.state.pending.saturating_sub(pending + sending))
    });
    let (success, fail, canceled) =
        (count(Status::Delivered).await?, count(Status::Failed).await?, count(Status::Skipped).await?);
    Ok(Json(json!({ "success": success, "pending": pending, "sending": sending, "fail": fail, "canceled": canceled })))
}

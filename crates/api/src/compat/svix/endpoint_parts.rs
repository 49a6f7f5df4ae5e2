//! An endpoint's secret, headers and counts.

use super::request::Call;
use crate::{compat::renamed, fault::Result, input::Body};
use axum::{Json, http::StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tallyhook_core::{
    Secret, Span,
    draft::Draft,
    headers::{Headers, MASK, masked},
    subscription::Labels,
};
use tallyhook_ops::{Counts, Manage, Period, Read, Rotation, Secrets};

/// For Ed25519, Svix gives the public key.
fn key_of(secrets: &Secrets) -> Json<Value> {
    Json(json!({ "key": secrets.public_key.as_deref().unwrap_or(secrets.secret.expose()) }))
}

pub(super) async fn secret(call: Call<Manage>) -> Result<Json<Value>> {
    let (access, endpoint) = call.endpoint().await?;
    Ok(key_of(&access.secrets(&endpoint).await?))
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct NewSecret {
    key: Option<Secret>,
    grace_period_seconds: Option<u32>,
}

pub(super) async fn rotate(call: Call<Manage>, body: Body) -> Result<Json<Value>> {
    let (access, endpoint) = call.endpoint().await?;
    let given: NewSecret = body.json_or_default()?;
    let overlap = given.grace_period_seconds.map(|seconds| Span::seconds(seconds.into()));
    let rotation = Rotation { secret: given.key, overlap, feed_token: false };
    let rotated = access.rotate(&endpoint.subscription.id, rotation).await;
    Ok(key_of(&rotated.map_err(|error| renamed(error.into(), &[("secret", "key")]))?))
}

pub(super) async fn headers(call: Call<Read>) -> Result<Json<Value>> {
    let (_, endpoint) = call.endpoint().await?;
    let all = masked(&endpoint.subscription.spec.headers);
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

async fn change_headers(call: Call<Manage>, body: Body, keep_others: bool) -> Result<StatusCode> {
    let (access, endpoint) = call.endpoint().await?;
    let given: HeaderChanges = body.json()?;
    let is_named = |name: &str| {
        given.headers.keys().chain(given.delete_headers.iter().flatten()).any(|one| one.eq_ignore_ascii_case(name))
    };
    let write = |present: &Headers, _: &mut Labels| {
        let kept = present.clone().into_iter().filter(|(name, _)| keep_others && !is_named(name));
        let new = given.headers.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?)));
        Ok(Draft { headers: Some(Some(kept.chain(new).collect())), ..Draft::default() })
    };
    access.change_with(&endpoint.subscription.id, write).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn put_headers(call: Call<Manage>, body: Body) -> Result<StatusCode> {
    change_headers(call, body, false).await
}

pub(super) async fn patch_headers(call: Call<Manage>, body: Body) -> Result<StatusCode> {
    change_headers(call, body, true).await
}

pub(super) async fn stats(call: Call<Read>) -> Result<Json<Value>> {
    call.query.only(&["since", "until"])?;
    let (access, endpoint) = call.endpoint().await?;
    let period = Period { since: call.query.time("since")?, until: call.query.time("until")? };
    let Counts { delivered, untried, retrying, failed, skipped } = access.counts(&endpoint, period).await?;
    let stats =
        json!({ "success": delivered, "pending": untried, "sending": retrying, "fail": failed, "canceled": skipped });
    Ok(Json(stats))
}

//! An endpoint's secret, headers and counts.

use super::{body::Body, request::Call};
use crate::{compat::renamed, fault::Result, input::header_text};
use axum::{
    Json,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tallyhook_core::{
    Secret, Span,
    draft::Draft,
    headers::{Headers, MASK, masked},
    subscription::Labels,
};
use tallyhook_ops::{Manage, Period, Read, Rotation, Secrets};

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

/// These SDKs throw on any answer but 204, where Python's needs the key. Each names itself like `svix-libs/1.9.0/java`.
fn needs_no_content(headers: &HeaderMap) -> bool {
    let sdk = header_text(headers, "user-agent").and_then(|agent| agent.strip_prefix("svix-libs/"));
    sdk.and_then(|sdk| sdk.split(['/', ' ']).nth(1))
        .is_some_and(|language| ["csharp", "java", "kotlin"].contains(&language))
}

pub(super) async fn rotate(call: Call<Manage>, headers: HeaderMap, body: Body) -> Result<Response> {
    let (access, endpoint) = call.endpoint().await?;
    let given: NewSecret = body.json_or_default()?;
    let overlap = given.grace_period_seconds.map(|seconds| Span::seconds(seconds.into()));
    let rotation = Rotation { secret: given.key, overlap, ..Rotation::default() };
    let rotated = access.rotate(&endpoint.subscription.id, rotation).await;
    let secrets = rotated.map_err(|error| renamed(error.into(), &[("secret", "key")]))?;
    Ok(if needs_no_content(&headers) {
        StatusCode::NO_CONTENT.into_response()
    } else {
        key_of(&secrets).into_response()
    })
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
    let tally = access.tally(&endpoint, period).await?;
    let stats = json!({
        "success": tally.delivered, "pending": tally.fresh + tally.parked, "sending": tally.waiting + tally.in_flight,
        "fail": tally.failed, "canceled": tally.skipped,
    });
    Ok(Json(stats))
}

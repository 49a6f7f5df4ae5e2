//! `Idempotency-Key`: a POST that comes again gets the first one's reply, and does nothing twice.

use crate::{
    Shared, audit,
    fault::{Fault, Result},
    input::{Body, header_text},
};
use axum::{
    extract::{FromRequest, MatchedPath, Request, State},
    http::{HeaderMap, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};
use tallyhook_core::{ids, limits};
use tallyhook_store::Earlier;

const WAIT_FOR_TWIN: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(25);
/// How many replies are kept.
const FOR_A_TENANT: usize = 200;
const FOR_THE_ADMIN: usize = 5000;

/// How one API treats the header.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub takes_portal_tokens: bool,
    pub compares_bodies: bool,
    /// Whether a route, given this key, derives an event's id from it, and so needs no reply kept.
    pub is_left_to_intake: fn(&str, &str) -> bool,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    /// A hash of the request's body.
    request: String,
    status: u16,
    body: String,
}

pub(crate) fn key(headers: &HeaderMap) -> Option<&str> {
    header_text(headers, "idempotency-key").filter(|key| !key.is_empty())
}

/// The same for the same key, so that intake drops the repeat.
pub(crate) fn event_id(prefix: &str, key: &str, index: usize) -> String {
    let digest = ids::digest(&[b"idempotency key", key.as_bytes(), &(index as u64).to_be_bytes()]);
    format!("{prefix}{}", hex::encode(&digest[..12]))
}

pub(crate) async fn once(
    State((app, rules)): State<(Shared, Rules)>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let route = request.extensions().get::<MatchedPath>().map(MatchedPath::as_str);
    let given = key(request.headers()).filter(|_| request.method() == Method::POST).zip(route);
    let Some((key, _)) = given.filter(|(key, route)| !(rules.is_left_to_intake)(route, key)) else {
        return Ok(next.run(request).await);
    };
    if key.len() > limits::NAME_BYTES {
        return Err(Fault::invalid("Idempotency-Key", format!("may have up to {} bytes", limits::NAME_BYTES)));
    }
    // With the credentials, so that no one else can fetch the reply.
    let credentials = header_text(request.headers(), "authorization").unwrap_or_default();
    let token = format!("{credentials}\n{}\n{key}", request.uri());
    let (mut parts, body) = request.into_parts();
    let caller = app.caller(&mut parts, rules.takes_portal_tokens).await?;
    let Body(text) = Body::from_request(Request::from_parts(parts.clone(), body), &app).await?;
    let hash = hex::encode(ids::digest(&[if rules.compares_bodies { text.trim().as_bytes() } else { &[] }]));
    if let Some(earlier) = claim(&app, &token).await? {
        return repeat(earlier, &hash);
    }
    let (owner, most) = caller.tenant().map_or(("/admin".into(), FOR_THE_ADMIN), |own| (own.to_string(), FOR_A_TENANT));
    parts.extensions.insert(caller);
    for decoded in [header::CONTENT_ENCODING, header::CONTENT_TYPE, header::CONTENT_LENGTH] {
        parts.headers.remove(decoded);
    }
    let run = async move {
        let (head, body) = next.run(Request::from_parts(parts, text.into())).await.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        let reply = Reply { request: hash, status: head.status.as_u16(), body: String::from_utf8_lossy(&body).into() };
        let outcome = match head.status.is_success() {
            true => app.store.keep_reply(&token, serde_json::json!(reply).to_string().as_bytes(), &owner, most).await,
            false => app.store.release_reply(&token).await,
        };
        if let Err(error) = outcome {
            tracing::warn!(%error, "the reply for an idempotency key could not be stored");
        }
        Response::from_parts(head, body.into())
    };
    // In a task of its own, which goes on if the client hangs up: that is when the client will try again.
    let failed = |_| Fault::new(StatusCode::INTERNAL_SERVER_ERROR, "the request failed");
    tokio::spawn(audit::track(audit::actor(), run)).await.map_err(failed)
}

/// The earlier reply, or `None` if this request is the first.
async fn claim(app: &Shared, token: &str) -> Result<Option<Reply>> {
    let began = Instant::now();
    loop {
        match app.store.claim_reply(token).await? {
            Earlier::None => return Ok(None),
            Earlier::Replied(reply) => return Ok(serde_json::from_slice(&reply).ok()),
            Earlier::Running if began.elapsed() < WAIT_FOR_TWIN => tokio::time::sleep(LOOK_EVERY).await,
            Earlier::Running => {
                return Err(Fault::conflict("a request with this Idempotency-Key is still running; try again"));
            }
        }
    }
}

fn repeat(earlier: Reply, hash: &str) -> Result<Response> {
    if earlier.request != hash {
        return Err(Fault::invalid("Idempotency-Key", "was used before, with another body"));
    }
    let headers = [("content-type", "application/json"), ("idempotent-replayed", "true")];
    Ok((StatusCode::from_u16(earlier.status).unwrap_or_default(), headers, earlier.body).into_response())
}

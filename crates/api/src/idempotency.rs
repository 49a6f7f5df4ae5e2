//! The `Idempotency-Key` header: a POST that comes again gets the first one's reply.

use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Segments, header_text},
};
use axum::{
    extract::{FromRequestParts, MatchedPath, Request, State},
    http::{HeaderMap, Method, StatusCode},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tallyhook_core::{TenantId, ids, ksuid};
use tallyhook_ops::{Actor, Idempotent, Ran};

/// What becomes of a request's key.
#[derive(PartialEq, Eq)]
pub(crate) enum Handling {
    KeepReply,
    /// The operation keeps what it needs of the reply.
    ByOperation,
    /// An event's id is made from it, so no reply need be kept.
    ByIntake,
}

/// How one API treats the header.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    pub takes_portal_tokens: bool,
    pub compares_bodies: bool,
    /// Given the route and the key.
    pub handling: fn(&str, &str) -> Handling,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    /// A hash of the request's body.
    request: String,
    status: u16,
    body: String,
}

impl Reply {
    fn read(kept: &[u8]) -> Result<Self> {
        let unreadable = |_| Fault::new(StatusCode::INTERNAL_SERVER_ERROR, "a kept reply cannot be read");
        serde_json::from_slice(kept).map_err(unreadable)
    }
}

pub(crate) fn key(headers: &HeaderMap) -> Option<&str> {
    header_text(headers, "idempotency-key").filter(|key| !key.is_empty())
}

async fn tenant_in(path: &Segments, actor: &Actor) -> Result<Option<TenantId>> {
    match path.get("app") {
        "" => Ok(TenantId::parse(path.get("tenant")).ok()),
        application => Ok(actor.find_application(application).await?),
    }
}

pub(crate) async fn once(
    State((app, rules)): State<(Shared, Rules)>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let given = key(request.headers()).filter(|_| request.method() == Method::POST);
    let handling = given.map_or(Handling::ByIntake, |key| (rules.handling)(route, key));
    let Some(key) = given.filter(|_| handling != Handling::ByIntake).map(String::from) else {
        return Ok(next.run(request).await);
    };
    let (mut parts, body) = request.into_parts();
    let actor = app.caller(&mut parts, rules.takes_portal_tokens).await?;
    let tenant = tenant_in(&Segments::from_request_parts(&mut parts, &app).await?, &actor).await?;
    let once = Idempotent { tenant, request: parts.uri.to_string(), key };

    let (Body(text), request) = Body::peek(parts, body, &app).await?;
    let hash = hex::encode(ids::digest(&[if rules.compares_bodies { text.trim().as_bytes() } else { &[] }]));
    let authorization = header_text(request.headers(), "authorization").unwrap_or_default();
    if let Some(earlier) = actor.reply_from_format_2(authorization, &once).await? {
        let mut earlier = Reply::read(&earlier)?;
        if handling == Handling::ByOperation {
            earlier.body = without_erased_payload(&actor, once.tenant.as_ref(), earlier.body).await?;
        }
        return repeat(earlier, &hash);
    }
    if handling == Handling::ByOperation {
        return Ok(next.run(request).await);
    }
    match actor.once(once, run(next, request, hash.clone())).await? {
        Ran::Now(response) => Ok(response),
        Ran::Earlier(earlier) => repeat(Reply::read(&earlier)?, &hash),
    }
}

/// Also returns the reply to keep, if it is a success.
async fn run(next: Next, request: Request, hash: String) -> (Response, Option<Vec<u8>>) {
    let (head, body) = next.run(request).await.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let reply = Reply { request: hash, status: head.status.as_u16(), body: String::from_utf8_lossy(&body).into() };
    let kept = head.status.is_success().then(|| json!(reply).to_string().into());
    (Response::from_parts(head, body.into()), kept)
}

/// Format 2 kept the whole reply to a Svix message.
async fn without_erased_payload(actor: &Actor, tenant: Option<&TenantId>, body: String) -> Result<String> {
    let mut message: Value = serde_json::from_str(&body).unwrap_or_default();
    let event = message["id"].as_str().and_then(ksuid::read_message_id);
    match tenant.zip(event) {
        Some((tenant, (hash, _))) if !actor.payload_is_kept(tenant, hash).await? => {
            message["payload"] = json!({ "expired": true });
            Ok(message.to_string())
        }
        _ => Ok(body),
    }
}

fn repeat(earlier: Reply, hash: &str) -> Result<Response> {
    if earlier.request != hash {
        return Err(Fault {
            code: Some("idempotency_key_reused"),
            ..Fault::invalid("Idempotency-Key", "was used before, with another body")
        });
    }
    let headers = [("content-type", "application/json"), ("idempotent-replayed", "true")];
    Ok((StatusCode::from_u16(earlier.status).unwrap_or_default(), headers, earlier.body).into_response())
}

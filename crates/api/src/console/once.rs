//! Every form acts once. A page gives its forms a token, and the same form with the same token gets the first answer again.

use super::arrival::Arrival;
use crate::{
    Shared,
    fault::{Fault, Result},
    input::{Body, Fields, header_text},
};
use axum::{
    extract::{Request, State},
    http::{Method, StatusCode},
    middleware::Next,
    response::{Html, IntoResponse, Redirect, Response},
};
use serde::{Deserialize, Serialize};
use std::sync::{Arc, Mutex};
use tallyhook_core::{health::lock, ids};
use tallyhook_ops::{Idempotent, Kind, Ran};

/// Showing a secret changes nothing, and must be audited and current each time.
const UNGUARDED: [&str; 2] = ["/secret", "/signout"];

#[derive(Serialize, Deserialize)]
enum Answer {
    Redirect(String),
    Page(String),
}

pub(super) async fn guard(State(app): State<Shared>, request: Request, next: Next) -> Result<Response> {
    let is_guarded =
        request.method() == Method::POST && !UNGUARDED.iter().any(|end| request.uri().path().ends_with(end));
    let actor = request.extensions().get::<Arrival>().and_then(|arrival| arrival.actor.clone().ok());
    let Some(actor) = actor.filter(|_| is_guarded) else { return Ok(next.run(request).await) };
    let (parts, body) = request.into_parts();
    let (Body(text), request) = Body::peek(parts, body, &app).await?;
    let key = hex::encode(ids::digest(&[text.as_bytes()]));
    let once = Idempotent { tenant: None, request: request.uri().path().into(), key };
    let work = Box::pin(next.run(request));
    if Fields::parse(&text).text("once").is_none() {
        return Ok(work.await);
    }
    let waiting = Arc::new(Mutex::new(Some(work)));
    let run = run_unless_begun(waiting.clone());
    let ran = match actor.once(once, async { keep(run.await).await }).await {
        // There is no room to keep an answer, and the form may be the one that makes room.
        Err(error) if matches!(error.kind, Kind::Throttled | Kind::Unavailable) => {
            Ran::Now(run_unless_begun(waiting).await)
        }
        Err(error) if error.kind == Kind::Conflict => return Err(repeated()),
        ran => ran?,
    };
    Ok(match ran {
        Ran::Now(response) => response,
        Ran::Earlier(kept) => match serde_json::from_slice(&kept) {
            Ok(Answer::Redirect(location)) => Redirect::to(&location).into_response(),
            Ok(Answer::Page(page)) => Html(page).into_response(),
            Err(_) => repeated().into_response(),
        },
    })
}

fn repeated() -> Fault {
    Fault::conflict("this form has been sent already, and may still be at work")
}

async fn run_unless_begun(waiting: Arc<Mutex<Option<impl Future<Output = Response>>>>) -> Response {
    let work = lock(&waiting).take();
    match work {
        Some(work) => work.await,
        None => repeated().into_response(),
    }
}

/// A form that was refused may be sent again.
async fn keep(response: Response) -> (Response, Option<Vec<u8>>) {
    let (head, body) = response.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let answer = match head.status {
        StatusCode::SEE_OTHER => header_text(&head.headers, "location").map(|to| Answer::Redirect(to.into())),
        StatusCode::OK => Some(Answer::Page(String::from_utf8_lossy(&body).into())),
        _ => None,
    };
    (Response::from_parts(head, body.into()), answer.and_then(|answer| serde_json::to_vec(&answer).ok()))
}

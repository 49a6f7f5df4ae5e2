//! A request may be answered before its body is read. The rest is then read and dropped, so that its connection can go
//! on; or if that takes long, the answer says that the connection closes.

use axum::{
    body::{Body, BodyDataStream, HttpBody},
    extract::Request,
    http::{HeaderValue, header},
    middleware::Next,
    response::Response,
};
use futures_util::{StreamExt, stream};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tallyhook_core::health::lock;

const LONGEST_DRAIN: Duration = Duration::from_secs(2);
const LONGEST_SILENCE: Duration = Duration::from_millis(250);

/// True if it got to the end.
async fn drain(mut rest: BodyDataStream) -> bool {
    let began = Instant::now();
    while began.elapsed() < LONGEST_DRAIN {
        match tokio::time::timeout(LONGEST_SILENCE, rest.next()).await {
            Ok(None) => return true,
            Ok(Some(Ok(_))) => {}
            _ => break,
        }
    }
    false
}

pub(crate) async fn finish_body(request: Request, next: Next) -> Response {
    if request.body().is_end_stream() {
        return next.run(request).await;
    }
    // Such a client sends nothing until it is asked to.
    let waits_to_send = request.headers().contains_key(header::EXPECT);
    let (parts, body) = request.into_parts();
    let unread = Arc::new(Mutex::new(Some(body.into_data_stream())));
    let shared = unread.clone();
    let lent = stream::poll_fn(move |context| {
        let mut rest = lock(&shared);
        let chunk = rest.as_mut().map_or(None.into(), |rest| rest.poll_next_unpin(context));
        rest.take_if(|_| matches!(chunk, std::task::Poll::Ready(None)));
        chunk
    });
    let mut response = next.run(Request::from_parts(parts, Body::from_stream(lent))).await;
    let rest = lock(&unread).take();
    if let Some(rest) = rest
        && (waits_to_send || !drain(rest).await)
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

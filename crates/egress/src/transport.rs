//! One guarded request over a pool of connections.

use crate::{Egress, Failure};
use base64::{Engine, engine::general_purpose::STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};
use std::cell::Cell;
use url::Url;

tokio::task_local! {
    static DIALLED: Cell<bool>;
}

/// Runs as a connection is opened, in the task of the request that needs it.
pub(crate) fn note_new_connection<T>(destination: T) -> T {
    // Outside a request there is no one to tell.
    let _ = DIALLED.try_with(|dialled| dialled.set(true));
    destination
}

pub(crate) fn basic(user: &[u8], password: &[u8]) -> HeaderValue {
    let text = format!("Basic {}", STANDARD.encode([user, b":", password].concat()));
    HeaderValue::try_from(text).expect("base64 is a valid header value")
}

pub(crate) struct Transport {
    pub egress: Egress,
    pub client: reqwest::Client,
}

impl Transport {
    pub async fn request(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: &Bytes,
    ) -> Result<reqwest::Response, Failure> {
        match self.egress.0.proxy {
            Some(_) => Box::pin(self.egress.screen(url)).await?,
            None => self.egress.screen_literal(url)?,
        }
        // A pooled connection may close just as it is used, which says nothing about the endpoint.
        let mut tries_left = 2;
        loop {
            let mut request = reqwest::Request::new(method.clone(), url.clone());
            *request.headers_mut() = headers.clone();
            *request.body_mut() = (method != Method::HEAD).then(|| body.clone().into());
            let sent = async { (self.client.execute(request).await.map_err(Failure::from), DIALLED.with(Cell::get)) };
            tries_left -= 1;
            match DIALLED.scope(Cell::new(false), sent).await {
                (Err(Failure::Closed), false) if tries_left > 0 => {}
                (outcome, _) => return outcome,
            }
        }
    }
}

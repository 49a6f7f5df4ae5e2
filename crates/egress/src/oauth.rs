//! OAuth 2 client credentials: one cached token for a subscription, fetched by one request at a time.

use crate::{
    Answer, Failure,
    connection::Reading,
    transport::{Transport, basic},
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::Value;
use std::time::Duration;
use tallyhook_core::{delivery::TOKEN_REFUSED, limits, subscription::OAuth2, text};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout_at},
};

const READING: Reading = Reading { bytes: 64 << 10, wait: limits::LONGEST_TIMEOUT.duration() };
const USUAL_LIFETIME: u64 = 3600;
const LONGEST_LIFETIME: u64 = 24 * 3600;

pub(crate) struct Tokens {
    transport: Transport,
    headers: HeaderMap,
    form: Bytes,
    current: Mutex<Option<(HeaderValue, Instant)>>,
}

impl Tokens {
    pub fn new(settings: &OAuth2, transport: Transport) -> Self {
        let id = settings.client_id.as_str();
        let secret = settings.client_secret.expose();
        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        form.extend_pairs(settings.scope.iter().map(|scope| ("scope", scope)));
        form.extend_pairs(settings.audience.iter().map(|audience| ("audience", audience)));
        if settings.credentials_in_body {
            form.append_pair("client_id", id).append_pair("client_secret", secret);
        } else {
            // RFC 6749 has both form-encoded inside the Basic header.
            let encoded = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            headers.insert(header::AUTHORIZATION, basic(encoded(id).as_bytes(), encoded(secret).as_bytes()));
        }
        Self { transport, headers, form: form.finish().into(), current: Mutex::new(None) }
    }

    /// An Authorization value other than `refused`, and whether it was fetched just now.
    pub async fn get(&self, refused: Option<&HeaderValue>, deadline: Instant) -> Result<(HeaderValue, bool), Failure> {
        let mut current = timeout_at(deadline, self.current.lock()).await.map_err(|_| Failure::TimedOut)?;
        current.take_if(|(token, until)| Some(&*token) == refused || *until <= Instant::now());
        if let Some((token, _)) = &*current {
            return Ok((token.clone(), false));
        }
        let answer = self.transport.request(&Method::POST, &self.headers, &self.form, READING, deadline).await;
        let answer = answer.map_err(|why| Failure::Token(why.to_string()))?;
        let (token, lifetime) = read_token(&answer).map_err(Failure::Token)?;
        *current = Some((token.clone(), Instant::now() + lifetime - (lifetime / 10).min(Duration::from_secs(60))));
        Ok((token, true))
    }
}

fn read_token(answer: &Answer) -> Result<(HeaderValue, Duration), String> {
    let body = text::decode(&answer.body, None).unwrap_or_default();
    // Some servers answer with a form, whatever was asked for.
    let reply: Value =
        serde_json::from_str(&body).unwrap_or_else(|_| form_urlencoded::parse(body.as_bytes()).collect());
    if !(200..300).contains(&answer.status) {
        let code = reply["error"].as_str().map(|code| format!(" ({})", text::excerpt(code.as_bytes(), 40)));
        return Err(format!("{TOKEN_REFUSED} {}{}", answer.status, code.unwrap_or_default()));
    }
    let token = reply["access_token"].as_str().and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
    // Some servers send the lifetime as a string.
    let lifetime = reply["expires_in"].as_u64().or_else(|| reply["expires_in"].as_str()?.parse().ok());
    let lifetime = Duration::from_secs(lifetime.unwrap_or(USUAL_LIFETIME).min(LONGEST_LIFETIME));
    Ok((token.ok_or("the token URL's answer has no usable access_token")?, lifetime))
}

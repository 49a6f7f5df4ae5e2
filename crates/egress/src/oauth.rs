//! OAuth 2 client credentials: one cached token for a subscription, fetched by one request at a time.

use crate::{
    Answer, Failure,
    transport::{Transport, basic},
};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use serde_json::Value;
use std::time::Duration;
use tallyhook_core::{
    Invalid,
    subscription::{OAuth2, parse_url},
    text,
};
use tokio::{sync::Mutex, time::Instant};
use url::Url;

const MOST_BYTES: usize = 64 << 10;
const USUAL_LIFETIME: u64 = 3600;
const LONGEST_LIFETIME: u64 = 24 * 3600;

pub(crate) struct Tokens {
    url: Url,
    headers: HeaderMap,
    form: Bytes,
    current: Mutex<Option<(HeaderValue, Instant)>>,
}

impl Tokens {
    pub fn new(settings: &OAuth2) -> Result<Self, Invalid> {
        let (id, secret) = (settings.client_id.as_str(), settings.client_secret.expose());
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
        let url = parse_url(&settings.token_url, "oauth2.token_url")?;
        Ok(Self { url, headers, form: form.finish().into(), current: Mutex::new(None) })
    }

    /// An Authorization value other than `refused`, and whether it was fetched just now.
    pub async fn get(
        &self,
        transport: &Transport,
        refused: Option<&HeaderValue>,
        deadline: Instant,
    ) -> Result<(HeaderValue, bool), Failure> {
        let mut current = self.current.lock().await;
        current.take_if(|(token, until)| Some(&*token) == refused || *until <= Instant::now());
        if let Some((token, _)) = &*current {
            return Ok((token.clone(), false));
        }
        let response = transport.request(&Method::POST, &self.url, &self.headers, &self.form).await;
        let answer = Answer::read(response.map_err(|why| Failure::Token(why.to_string()))?, MOST_BYTES, deadline).await;
        let (token, lifetime) = read_token(&answer).map_err(Failure::Token)?;
        *current = Some((token.clone(), Instant::now() + lifetime - (lifetime / 10).min(Duration::from_secs(60))));
        Ok((token, true))
    }
}

fn read_token(answer: &Answer) -> Result<(HeaderValue, Duration), String> {
    let reply: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    if !(200..300).contains(&answer.status) {
        let code = reply["error"].as_str().map(|code| format!(" ({})", text::excerpt(code.as_bytes(), 40)));
        return Err(format!("the token URL answered {}{}", answer.status, code.unwrap_or_default()));
    }
    let token = reply["access_token"].as_str().and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
    // Some servers send the lifetime as a string.
    let lifetime = reply["expires_in"].as_u64().or_else(|| reply["expires_in"].as_str()?.parse().ok());
    let lifetime = Duration::from_secs(lifetime.unwrap_or(USUAL_LIFETIME).min(LONGEST_LIFETIME));
    Ok((token.ok_or("the token URL's answer has no usable access_token")?, lifetime))
}

//! What an endpoint answered. The status line decides; nothing that the body does can change that.

use std::time::{Duration, SystemTime};
use tallyhook_core::Span;
use tokio::time::Instant;

/// A body is read to its end only so that the connection can be used again.
const MOST_DRAINED: usize = 64 << 10;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub retry_after: Option<Span>,
    /// The start of the body.
    pub body: Vec<u8>,
}

impl Answer {
    /// Keeps up to `keep` bytes of the body, of what comes by `until`.
    pub(crate) async fn read(mut response: reqwest::Response, keep: usize, until: Instant) -> Self {
        let header = response.headers().get(http::header::RETRY_AFTER).and_then(|value| value.to_str().ok());
        let retry_after = header.and_then(|text| retry_after(text, SystemTime::now()));
        let (status, mut body, mut seen) = (response.status().as_u16(), Vec::new(), 0);
        while seen < MOST_DRAINED.max(keep)
            && let Ok(Ok(Some(chunk))) = tokio::time::timeout_at(until, response.chunk()).await
        {
            seen += chunk.len();
            body.extend_from_slice(&chunk[..chunk.len().min(keep - body.len())]);
        }
        Self { status, retry_after, body }
    }
}

fn retry_after(text: &str, now: SystemTime) -> Option<Span> {
    let text = text.trim();
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Span::seconds(text.parse().unwrap_or(u64::MAX)));
    }
    Some(httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or(Duration::ZERO).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Sun, 06 Nov 1994 08:49:37 GMT").unwrap();
        assert_eq!(retry_after(" 120", now), Some(Span::minutes(2)));
        assert_eq!(retry_after("Sun, 06 Nov 1994 08:50:37 GMT", now), Some(Span::minutes(1)));
        assert_eq!(retry_after("Sun, 06 Nov 1994 08:00:00 GMT", now), Some(Span(0)));
        assert_eq!(retry_after(&"9".repeat(40), now), Some(Span(u64::MAX)));
        for malformed in ["", "-5", "1.5", "soon"] {
            assert_eq!(retry_after(malformed, now), None);
        }
    }
}

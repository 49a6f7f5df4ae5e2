//! What an endpoint answered. The status line decides; nothing that the body does can change that.

use http::{Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use std::time::{Duration, SystemTime};
use tallyhook_core::{Span, compression, text};
use tokio::time::{Instant, timeout_at};

/// A body is read to its end only so that the connection can be used again.
const MOST_DRAINED: usize = 64 << 10;
/// Some servers compress though they were not asked to, which may make the start of a body longer.
const COMPRESSION_OVERHEAD: usize = 1024;
const LOCATION_BYTES: usize = 200;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub retry_after: Option<Span>,
    /// Where a redirect points, without any credentials or query, which may hold a secret.
    pub location: Option<String>,
    /// The start of the body.
    pub body: Vec<u8>,
}

impl Answer {
    pub(crate) fn bare(status: u16) -> Self {
        Self { status, retry_after: None, location: None, body: Vec::new() }
    }

    /// Keeps up to `keep` bytes of the body, of what comes by `until`. Also tells whether nothing more is to come.
    pub(crate) async fn read(response: Response<Incoming>, keep: usize, until: Instant) -> (Self, bool) {
        let (head, incoming) = response.into_parts();
        let text = |name| head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
        let mut answer = Self::bare(head.status.as_u16());
        answer.retry_after = text(header::RETRY_AFTER).and_then(|text| retry_after(&text, SystemTime::now()));
        answer.location =
            text(header::LOCATION).filter(|_| head.status.is_redirection()).map(|url| without_secrets(&url));
        // These have no body by the rules, so one that they announce would be taken for the next answer.
        let announces_body = || {
            text(header::TRANSFER_ENCODING).is_some()
                || text(header::CONTENT_LENGTH).is_some_and(|length| length != "0")
        };
        if matches!(answer.status, ..200 | 204 | 304) && (answer.status < 200 || announces_body()) {
            return (answer, false);
        }
        let (start, is_whole) = read_start(incoming, keep + COMPRESSION_OVERHEAD, until).await;
        answer.body = compression::inflate_start(start, &text(header::CONTENT_ENCODING).unwrap_or_default(), keep);
        (answer, is_whole)
    }
}

async fn read_start(mut incoming: Incoming, keep: usize, until: Instant) -> (Vec<u8>, bool) {
    let mut start = Vec::new();
    let mut seen = 0;
    while seen < MOST_DRAINED.max(keep) {
        match timeout_at(until, incoming.frame()).await {
            Ok(None) => return (start, true),
            Ok(Some(Ok(frame))) => {
                let chunk = frame.into_data().unwrap_or_default();
                seen += chunk.len();
                start.extend_from_slice(&chunk[..chunk.len().min(keep - start.len())]);
            }
            _ => break,
        }
    }
    (start, false)
}

/// The first final status that these bytes have a line for, however it is spelled and whatever comes before it.
pub(crate) fn status_in(start: &[u8]) -> Option<u16> {
    let text = String::from_utf8_lossy(start).to_ascii_uppercase();
    let status =
        |line: &str| line.lines().next()?.split_whitespace().nth(1).filter(|code| code.len() == 3)?.parse().ok();
    text.split("HTTP/")
        .skip(1)
        .filter(|rest| rest.starts_with(['1', '2']) && rest.contains('\n'))
        .filter_map(status)
        .find(|code| *code >= 200)
}

fn without_secrets(url: &str) -> String {
    let (plain, cut) = url.split_once(['?', '#']).map_or((url, ""), |(plain, _)| (plain, "?…"));
    let (scheme, rest) = plain.split_at(plain.find("//").map_or(0, |at| at + 2));
    let host_start = rest.split('/').next().and_then(|authority| authority.rfind('@')).map_or(0, |at| at + 1);
    text::excerpt(format!("{scheme}{}{cut}", &rest[host_start..]).as_bytes(), LOCATION_BYTES)
}

fn retry_after(text: &str, now: SystemTime) -> Option<Span> {
    let text = text.trim();
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Span::seconds(text.parse().unwrap_or(u64::MAX)));
    }
    if let Some((whole, fraction)) = text.split_once('.')
        && [whole, fraction].concat().bytes().all(|byte| byte.is_ascii_digit())
    {
        return Some(Span((text.parse::<f64>().ok()? * 1000.0).ceil() as u64));
    }
    Some(httpdate::parse_http_date(text).ok()?.duration_since(now).unwrap_or(Duration::ZERO).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_shows_no_secret() {
        assert_eq!(without_secrets("https://me:pw@a.example/b@c?token=1"), "https://a.example/b@c?…");
        assert_eq!(without_secrets("/hooks/"), "/hooks/");
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Sun, 06 Nov 1994 08:49:37 GMT").unwrap();
        assert_eq!(retry_after("2.5", now), Some(Span(2500)));
        assert_eq!(retry_after(" 120", now), Some(Span::minutes(2)));
        assert_eq!(retry_after("Sun, 06 Nov 1994 08:50:37 GMT", now), Some(Span::minutes(1)));
        assert_eq!(retry_after("Sun, 06 Nov 1994 08:00:00 GMT", now), Some(Span(0)));
        assert_eq!(retry_after(&"9".repeat(40), now), Some(Span(u64::MAX)));
        for malformed in ["", "-5", ".", "-1.5", "soon"] {
            assert_eq!(retry_after(malformed, now), None);
        }
    }
}

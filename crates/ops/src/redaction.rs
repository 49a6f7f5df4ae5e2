//! Takes a subscription's credentials out of what its endpoint has answered.
//!
//! An endpoint may quote them escaped in any way, but no escaping breaks a run of letters and digits. So each such run
//! of a credential is masked wherever it stands.

use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;
use std::ops::Range;
use tallyhook_core::{
    Subscription, Timestamp,
    delivery::{Attempt, split_at_quote, without_quote},
    headers::MASK,
    likely_tokens,
    subscription::split_at_path,
};
use url::Url;

/// A shorter run is more likely a piece of the answer's own words.
const SHORTEST_RUN: usize = 4;
/// What follows one of these is a credential or a signature that was made for one request, and is not stored.
const MARKERS: [&str; 5] = ["Bearer ", "Basic ", "v1,", "v1a,", "Token="];

pub(crate) struct Redactor {
    runs: Vec<String>,
    /// Answers up to this time may quote credentials that it no longer has.
    unknown_until: Timestamp,
}

fn url_credentials(text: &str) -> Vec<String> {
    let Ok(url) = Url::parse(text) else { return Vec::new() };
    let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let mut found = Vec::new();
    let secret = url.password().unwrap_or(url.username());
    if !secret.is_empty() {
        let login = format!("{}:{}", decoded(url.username()), decoded(url.password().unwrap_or_default()));
        found.extend([secret.into(), decoded(secret), STANDARD.encode(login)]);
    }
    for pair in url.query().unwrap_or_default().split('&') {
        let value = pair.split_once('=').map_or(pair, |(_, value)| value);
        found.extend([value.into(), decoded(value)]);
    }
    found
}

fn credentials(subscription: &Subscription) -> Vec<String> {
    let spec = &subscription.spec;
    let mut found = url_credentials(&spec.url);
    let paths = spec.urls().map(|url| split_at_path(url).1);
    found.extend(paths.chain([spec.body_template()]).flat_map(likely_tokens).map(String::from));
    found.extend(spec.headers.values().cloned());
    found.push(spec.secret.expose().into());
    found.extend(subscription.old_secrets().map(|(secret, _)| secret.expose().into()));
    if let Some(templates) = spec.options.get("headers").and_then(|headers| headers.as_object()) {
        found.extend(templates.values().filter_map(|value| value.as_str()).map(String::from));
    }
    if let Some(oauth2) = &spec.oauth2 {
        found.extend(url_credentials(&oauth2.token_url));
        found.push(oauth2.client_secret.expose().into());
    }
    found
}

/// A credential that has no long run is its own.
fn runs_of(credential: &str) -> Vec<String> {
    let runs = credential.split(|c: char| !c.is_alphanumeric()).filter(|run| run.len() >= SHORTEST_RUN);
    runs.chain((credential.len() >= SHORTEST_RUN).then_some(credential)).map(String::from).collect()
}

/// Where the text has what looks like a SHA-1 or SHA-2 digest in hex or base64, as the vendors' signatures do.
fn digests(text: &str) -> impl Iterator<Item = Range<usize>> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '+' && c != '/');
    let ranges = words.map(|word| {
        let start = word.as_ptr().addr() - text.as_ptr().addr();
        start..start + word.len()
    });
    ranges.filter(|range| {
        let is_hex = range.len() >= 40 && text[range.clone()].bytes().all(|byte| byte.is_ascii_hexdigit());
        is_hex || ([27, 43, 86].contains(&range.len()) && text[range.end..].starts_with('='))
    })
}

impl Redactor {
    pub fn new(subscription: &Subscription) -> Self {
        Self {
            runs: credentials(subscription).iter().flat_map(|credential| runs_of(credential)).collect(),
            unknown_until: subscription.credentials_changed(),
        }
    }

    pub fn attempt(&self, attempt: &mut Attempt) {
        if let Some(error) = &mut attempt.error {
            *error = self.error(error, attempt.at);
        }
        if let Some(response) = attempt.response.as_mut().filter(|response| !response.is_empty()) {
            *response = if attempt.at <= self.unknown_until { MASK.into() } else { self.text(response) };
        }
    }

    /// Of an attempt at this time.
    pub fn error(&self, error: &str, at: Timestamp) -> String {
        if at <= self.unknown_until {
            return without_quote(error);
        }
        let (words, quoted) = split_at_quote(error);
        // A quote that was cut within a credential ends before its bracket.
        match quoted.strip_suffix(')') {
            Some(quoted) => format!("{words}{})", self.text(quoted)),
            None => format!("{words}{}", self.text(quoted)),
        }
    }

    pub fn text(&self, text: &str) -> String {
        let mut hidden = vec![false; text.len()];
        for run in &self.runs {
            for (at, _) in text.match_indices(run.as_str()) {
                hidden[at..at + run.len()].fill(true);
            }
            // Only the start of an answer is kept, so it may end within a credential.
            let is_cut_here = |length: &usize| text.as_bytes().ends_with(&run.as_bytes()[..*length]);
            if let Some(length) = (SHORTEST_RUN..run.len().min(text.len() + 1)).rev().find(is_cut_here) {
                hidden[text.len() - length..].fill(true);
            }
        }
        for (at, marker) in MARKERS.into_iter().flat_map(|marker| text.match_indices(marker)) {
            let start = at + marker.len();
            let length = text[start..].find([' ', '"', '\'', '<', '\r', '\n']).unwrap_or(text.len() - start);
            hidden[start..start + length].fill(true);
        }
        for range in digests(text) {
            hidden[range].fill(true);
        }
        let mut shown = String::new();
        for (at, character) in text.char_indices() {
            if !hidden[at] {
                shown.push(character);
            } else if at == 0 || !hidden[at - 1] {
                shown.push_str(MASK);
            }
        }
        shown
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redactor(url: &str) -> Redactor {
        let runs = url_credentials(url).iter().flat_map(|credential| runs_of(credential)).collect();
        Redactor { runs, unknown_until: Timestamp(0) }
    }

    #[test]
    fn a_credential_is_masked_however_it_is_escaped_or_cut() {
        let redactor = redactor("https://user:s3cret@example.com/hook?v=1&token=alpha%2Fomega");
        for (answer, shown) in [
            ("see /hook/?v=1&amp;token=alpha%2Fomega.", "see /hook/?v=1&amp;token=********."),
            (r#"{"token":"alpha\/omega"}"#, r#"{"token":"********\/********"}"#),
            ("dXNlcjpzM2NyZXQ= is wrong", "******** is wrong"),
            ("it ends in s3cr", "it ends in ********"),
            ("bad token: Bearer abc.def\n", "bad token: Bearer ********\n"),
            ("got sha256=0123456789abcdef0123456789abcdef01234567.", "got sha256=********."),
            ("é: aGFzaCBvZiB0d2VudHkgYnl0ZXM=", "é: ********="),
            ("1 naïve user was not found", "1 naïve user was not found"),
        ] {
            assert_eq!(redactor.text(answer), shown);
        }
    }

    #[test]
    fn what_an_error_quotes_is_masked_or_left_out_if_the_credentials_have_changed_since() {
        let redactor = redactor("https://user:s3cret@example.com/");
        for (words, quoted, end) in [
            ("answered 302 Found (redirects are not followed", "; it points to /login/s3cret)", ")"),
            ("no OAuth token: the token URL answered 400", " (bad s3cret)", ""),
        ] {
            let error = format!("{words}{quoted}");
            assert_eq!(redactor.error(&error, Timestamp(1)), error.replace("s3cret", MASK));
            assert_eq!(redactor.error(&error, Timestamp(0)), format!("{words}{end}"));
            assert_eq!(redactor.error(&error.replace("s3cret", "s3cr"), Timestamp(1)), error.replace("s3cret", MASK));
        }
    }
}

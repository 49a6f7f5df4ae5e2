//! A W3C trace context. An event stores it as one text: its `traceparent`, and then perhaps a space and its `tracestate`.

use crate::{delivery::Numbered, limits};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceContext<'a> {
    pub parent: &'a str,
    pub state: Option<&'a str>,
}

/// Without what a later version may add.
fn valid_parent(header: &str) -> Option<&str> {
    let (parent, rest) = header.split_at_checked(55)?;
    let [version, trace, span, flags] = Vec::from_iter(parent.split('-')).try_into().ok()?;
    let is_hex = parent.bytes().all(|byte| matches!(byte, b'-' | b'0'..=b'9' | b'a'..=b'f'));
    let has_shape = is_hex && [version, trace, span, flags].map(str::len) == [2, 32, 16, 2];
    let has_ids = [trace, span].iter().all(|id| id.bytes().any(|digit| digit != b'0'));
    let has_ended = rest.is_empty() || (version != "00" && rest.starts_with('-'));
    (has_shape && has_ids && has_ended && version != "ff").then_some(parent)
}

fn is_state(text: &str) -> bool {
    let is_key =
        |key: &str| !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-*/@".contains(&byte));
    let is_member =
        |member: &str| member.split_once('=').is_some_and(|(key, value)| is_key(key) && !value.contains('='));
    text.contains('=') && text.split(',').map(str::trim).all(|member| member.is_empty() || is_member(member))
}

impl<'a> TraceContext<'a> {
    /// From a publisher's headers. What is malformed is left behind, and a long state loses its last members.
    pub fn from_headers(parent: Option<&'a str>, state: Option<&'a str>) -> Option<Self> {
        let parent = valid_parent(parent?)?;
        let room = limits::NAME_BYTES - parent.len() - 1;
        let state = state.map(str::trim).filter(|text| text.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        let state = state
            .and_then(|text| if text.len() > room { Some(&text[..text[..=room].rfind(',')?]) } else { Some(text) });
        Some(Self { parent, state: state.filter(|text| is_state(text)) })
    }

    pub fn of(stored: &'a str) -> Self {
        let (parent, state) = stored.split_once(' ').unzip();
        Self { parent: parent.unwrap_or(stored), state }
    }

    /// The one that a request with these events continues: the first that is sampled, or else the first.
    pub fn leading(events: &'a [Numbered]) -> Option<Self> {
        events.iter().filter_map(Numbered::trace).min_by_key(|context| !context.is_sampled())
    }

    pub fn is_sampled(self) -> bool {
        self.parent.ends_with(['1', '3'])
    }

    pub fn to_text(self) -> String {
        self.state.map_or_else(|| self.parent.into(), |state| format!("{} {state}", self.parent))
    }

    /// Each with its name.
    pub fn headers(self) -> impl Iterator<Item = (&'static str, &'a str)> {
        [("traceparent", self.parent)].into_iter().chain(self.state.map(|state| ("tracestate", state)))
    }

    pub fn trace_id(self) -> Option<String> {
        self.parent.split('-').nth(1).map(str::to_lowercase)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PARENT: &str = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01";

    #[test]
    fn what_is_malformed_or_too_long_is_left_behind() {
        let zero = format!("00-{}-0123456789abcdef-01", "0".repeat(32));
        for bad in [PARENT.replace("-01", "-\r\n"), PARENT.to_uppercase(), PARENT.replacen("00", "ff", 1), zero] {
            assert_eq!(TraceContext::from_headers(Some(&bad), None), None, "{bad}");
        }
        assert!(valid_parent(&format!("{}-more", PARENT.replacen("00", "01", 1))).is_some());
        assert!(!is_state("=,A B=="));
        let long = format!("a=1,b={},c=3", "x".repeat(300));
        for (state, kept) in
            [("a=1, b=2", Some("a=1, b=2")), ("a=1\r\nb: 2", None), (&long, Some("a=1")), (&long[4..], None)]
        {
            let text = TraceContext::from_headers(Some(PARENT), Some(state)).unwrap().to_text();
            assert_eq!(TraceContext::of(&text), TraceContext { parent: PARENT, state: kept });
        }
    }
}

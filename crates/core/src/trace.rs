//! A W3C trace context. An event stores it as one text: its `traceparent`, and then perhaps a space and its `tracestate`.

use crate::limits;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TraceContext<'a> {
    pub parent: &'a str,
    pub state: Option<&'a str>,
}

impl<'a> TraceContext<'a> {
    /// From a publisher's headers. What is malformed is left behind, and a long state loses its last members.
    pub fn from_headers(parent: Option<&'a str>, state: Option<&'a str>) -> Option<Self> {
        let is_hex = |text: &str| text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit());
        let parent = parent.filter(|text| text.split('-').map(str::len).eq([2, 32, 16, 2]) && is_hex(text))?;
        let room = limits::NAME_BYTES - parent.len() - 1;
        let state = state.map(str::trim).filter(|text| text.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
        let state = state
            .and_then(|text| if text.len() > room { Some(&text[..text[..=room].rfind(',')?]) } else { Some(text) });
        Some(Self { parent, state: state.filter(|text| text.contains('=')) })
    }

    pub fn of(stored: &'a str) -> Self {
        let (parent, state) = stored.split_once(' ').unzip();
        Self { parent: parent.unwrap_or(stored), state }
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
        assert_eq!(TraceContext::from_headers(Some(&PARENT.replace("-01", "-\r\n")), None), None);
        let long = format!("a=1,b={},c=3", "x".repeat(300));
        for (state, kept) in
            [("a=1, b=2", Some("a=1, b=2")), ("a=1\r\nb: 2", None), (&long, Some("a=1")), (&long[4..], None)]
        {
            let text = TraceContext::from_headers(Some(PARENT), Some(state)).unwrap().to_text();
            assert_eq!(TraceContext::of(&text), TraceContext { parent: PARENT, state: kept });
        }
    }
}

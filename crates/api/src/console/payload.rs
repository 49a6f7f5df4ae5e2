//! A payload as a page shows it.

use serde_json::{Value, json};
use tallyhook_core::text::excerpt;

const SHOWN: usize = 200_000;

pub(super) fn shown(payload: &str) -> Value {
    let text = excerpt(indented(&start(payload)).as_bytes(), 4 * SHOWN);
    json!({ "text": text, "bytes": payload.len(), "cut": payload.len() > SHOWN })
}

pub(super) fn start(text: &str) -> String {
    excerpt(text.as_bytes(), SHOWN)
}

/// Lays JSON out on lines without parsing it, so that it keeps its order and spelling.
pub(super) fn indented(json: &str) -> String {
    let mut out = String::new();
    let mut depth = 0usize;
    let mut quoted = false;
    let mut escaped = false;
    let mut previous = ' ';
    for c in json.chars() {
        if quoted {
            (quoted, escaped) = (escaped || c != '"', !escaped && c == '\\');
        } else if c.is_whitespace() {
            continue;
        } else {
            let opened = matches!(previous, '{' | '[');
            let closes = matches!(c, '}' | ']');
            depth = (depth + usize::from(opened)).saturating_sub(usize::from(closes));
            if opened != closes || previous == ',' {
                out.extend(["\n", &"  ".repeat(depth.min(20))]);
            } else if previous == ':' {
                out.push(' ');
            }
            (quoted, previous) = (c == '"', c);
        }
        out.push(c);
    }
    out
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_payload_is_laid_out_as_it_was_spelled() {
        let laid_out = super::indented(r#"{"z" :[1.50,{}], "a": "\"{, }"}"#);
        assert_eq!(laid_out, "{\n  \"z\": [\n    1.50,\n    {}\n  ],\n  \"a\": \"\\\"{, }\"\n}");
    }
}

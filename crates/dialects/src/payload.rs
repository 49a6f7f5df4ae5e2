//! Payloads in the shapes that some dialects need.

use std::{borrow::Cow, fmt::Write};
use tallyhook_core::json::unquote;

/// The payload if it is an object, or else an object that holds it.
pub(crate) fn as_object(payload: &str) -> Cow<'_, str> {
    if payload.starts_with('{') { payload.into() } else { format!(r#"{{"data":{payload}}}"#).into() }
}

/// Valid JSON as PHP's `json_encode` writes it by default: compact, with `\/`, and ASCII only. Numbers
/// keep their spelling, since a trip through PHP's floats could change their value.
pub fn php_style(json: &str) -> String {
    let mut out = String::with_capacity(json.len() + 64);
    let mut rest = json;
    while let Some(start) = rest.find('"') {
        out.extend(rest[..start].split_ascii_whitespace());
        let mut escaped = false;
        let closing = rest.bytes().skip(start + 1).position(|byte| {
            let closes = byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        });
        let string;
        (string, rest) = rest[start..].split_at(closing.map_or(rest.len() - start, |length| length + 2));
        if string.bytes().all(|byte| byte.is_ascii() && !matches!(byte, b'\\' | b'/')) {
            out.push_str(string);
        } else {
            push_php_string(&mut out, &unquote(string));
        }
    }
    out.extend(rest.split_ascii_whitespace());
    out
}

fn push_php_string(out: &mut String, text: &str) {
    out.push('"');
    for unit in text.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ (b'"' | b'\\' | b'/')) => out.extend(['\\', byte.into()]),
            Ok(byte @ (8 | 9 | 10 | 12 | 13)) => out.extend(['\\', b"btn?fr"[usize::from(byte) - 8].into()]),
            Ok(byte @ b' '..=0x7f) => out.push(byte.into()),
            // Writing to a string cannot fail.
            _ => write!(out, "\\u{unit:04x}").unwrap_or_default(),
        }
    }
    out.push('"');
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use serde_json::{Value, json};

    #[test]
    fn writes_as_php_does() {
        let written =
            php_style("{ \"a/b\" : [ \"é 😀\\u00E9\\u0041\\\\\", 1.50 ],\r\n\"\\t\\u001f\u{7f}\\\"\": \"< > &\" }");
        assert_eq!(
            written,
            "{\"a\\/b\":[\"\\u00e9 \\ud83d\\ude00\\u00e9A\\\\\",1.50],\"\\t\\u001f\u{7f}\\\"\":\"< > &\"}"
        );
    }

    #[test]
    fn any_text_keeps_its_meaning() {
        let letters: Vec<char> = "ab \"\\/\0\u{8}\t\n\u{b}\u{c}\r\u{7f}\u{80}é\u{2028}😀u{}[]:,".chars().collect();
        let mut rng = StdRng::seed_from_u64(3);
        let mut word =
            || (0..rng.random_range(0..9)).map(|_| letters[rng.random_range(0..letters.len())]).collect::<String>();
        for _ in 0..5000 {
            let value = json!({ word(): [word(), { word(): null }, -1.5e30], "z": word() });
            let written = php_style(&format!("{value:#}"));
            assert!(written.is_ascii() && !written.contains('\n'), "{written}");
            assert_eq!(serde_json::from_str::<Value>(&written).unwrap(), value);
        }
    }
}

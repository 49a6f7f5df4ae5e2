//! Reading JSON without changing its bytes.

use crate::Invalid;
use serde::{Deserialize, Deserializer, de};
use serde_json::{Value, value::RawValue};
use std::fmt;

/// An object's members in their order. Keys and values are spelled as they were written.
#[derive(Default)]
pub struct Members<'a>(pub Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Members<'a> {
    /// `None` for any JSON value but an object.
    pub fn of(json: &'a str) -> Option<Self> {
        serde_json::from_str(json).ok()
    }

    /// The last member of that name, as most parsers have it.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().rev().find(|(key, _)| unquote(key.get()) == name).map(|(_, value)| value.get())
    }

    /// Like `get`, but a null counts as absent.
    pub fn set(&self, name: &str) -> Option<&'a str> {
        self.get(name).filter(|value| *value != "null")
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(key, _)| unquote(key.get()))
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Members<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Members)
            }
        }
        deserializer.deserialize_map(Visitor)
    }
}

/// Text as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::to_string(text).unwrap_or_default()
}

/// The text of a JSON string. Half of a surrogate pair, which JSON allows, becomes U+FFFD.
pub fn unquote(json: &str) -> String {
    struct Lossy;
    impl de::Visitor<'_> for Lossy {
        type Value = String;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            Ok(bytes.utf8_chunks().fold(String::new(), |text, chunk| {
                text + chunk.valid() + if chunk.invalid().first() == Some(&0xed) { "\u{fffd}" } else { "" }
            }))
        }
    }
    serde_json::Deserializer::from_str(json).deserialize_bytes(Lossy).unwrap_or_default()
}

/// Whether valid JSON nests deeper than `limit`.
pub fn deeper_than(json: &str, limit: usize) -> bool {
    if json.matches('[').count() + json.matches('{').count() <= limit {
        return false;
    }
    let mut depth = 0usize;
    let mut quoted = false;
    let mut escaped = false;
    json.bytes().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > limit
    })
}

/// Valid JSON with no white space between its tokens, which keep their order and spelling.
pub fn compact(json: &RawValue) -> Box<RawValue> {
    RawValue::from_string(respace(json.get(), None)).unwrap_or_else(|_| json.to_owned())
}

/// The same, with a line for each member or item.
pub fn indented(json: &str) -> String {
    respace(json, Some("  "))
}

fn respace(json: &str, indent: Option<&str>) -> String {
    let mut spaced = String::new();
    let mut depth = 0usize;
    let mut quoted = false;
    let mut escaped = false;
    for c in json.chars() {
        if quoted {
            quoted = escaped || c != '"';
            escaped = !escaped && c == '\\';
        } else if c.is_whitespace() {
            continue;
        } else {
            let has_opened = spaced.ends_with(['{', '[']);
            let closes = matches!(c, '}' | ']');
            depth = depth.saturating_sub(closes.into());
            match indent {
                Some(indent) if has_opened != closes || spaced.ends_with(',') => {
                    spaced += &format!("\n{}", indent.repeat(depth.min(20)))
                }
                Some(_) if spaced.ends_with(':') => spaced.push(' '),
                _ => {}
            }
            depth += usize::from(matches!(c, '{' | '['));
            quoted = c == '"';
        }
        spaced.push(c);
    }
    spaced
}

/// An accepted payload as a tree, even one with numbers or escapes that Rust's types cannot hold.
pub fn tree(payload: &str) -> Value {
    let mut reader = serde_json::Deserializer::from_str(payload);
    // Intake has already bounded the depth.
    reader.disable_recursion_limit();
    Value::deserialize(&mut reader).unwrap_or_else(|_| match payload.as_bytes().first() {
        Some(b'{') => {
            let members = Members::of(payload).unwrap_or_default();
            members.0.iter().map(|(key, value)| (unquote(key.get()), tree(value.get()))).collect()
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(payload).unwrap_or_default();
            items.iter().map(|item| tree(item.get())).collect()
        }
        Some(b'"') => unquote(payload).into(),
        Some(b'-') => f64::MIN.into(),
        _ => f64::MAX.into(),
    })
}

/// Reads a request's object, naming the field at fault.
pub fn read<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Invalid> {
    let whole: &RawValue =
        serde_json::from_str(text).map_err(|error| Invalid::new("body", format!("is not JSON: {error}")))?;
    Invalid::unless(whole.get().starts_with('{'), "body", "must be a JSON object")?;
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(|error| {
        let path = error.path().to_string();
        let cause = error.inner().to_string();
        let cause = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
        match (cause.strip_prefix("missing field `").map(|name| name.trim_end_matches('`')), path.as_str()) {
            (Some(name), ".") => Invalid::new(name, "is required"),
            (Some(name), _) => Invalid::new(format!("{path}.{name}"), "is required"),
            (None, ".") => Invalid::new("body", in_plain_words(cause)),
            (None, _) => Invalid::new(path, in_plain_words(cause)),
        }
    })
}

/// serde speaks of Rust's types, and quotes the value, which may be a secret.
fn in_plain_words(cause: &str) -> String {
    let Some((fault, expected)) = cause.rsplit_once(", expected ") else { return cause.into() };
    let wanted = match expected {
        _ if fault.starts_with("unknown variant") => expected,
        _ if !fault.starts_with("invalid ") => return cause.into(),
        "u8" | "u16" | "u32" | "u64" | "usize" => "a whole number, not negative and not too large",
        "f64" => "a number",
        "a string" | "a borrowed string" => "text",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        _ if expected == "a map" || expected.starts_with("struct ") => "an object",
        _ => expected,
    };
    format!("must be {wanted}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn members_keep_order_and_spelling() {
        let members = Members::of(r#"{"z": 1.50, "\u0061": "\/", "z": 1e3}"#).unwrap();
        assert_eq!(members.names().collect::<Vec<_>>(), ["z", "a", "z"]);
        assert_eq!((members.get("z"), members.get("a")), (Some("1e3"), Some(r#""\/""#)));
        assert!(Members::of("[1]").is_none());
    }

    #[test]
    fn spacing_changes_no_token() {
        let json = RawValue::from_string(r#"{ "z" : [ 1.10, {} ], "a": " \" {,\\" }"#.into()).unwrap();
        assert_eq!(compact(&json).get(), r#"{"z":[1.10,{}],"a":" \" {,\\"}"#);
        assert_eq!(indented(json.get()), "{\n  \"z\": [\n    1.10,\n    {}\n  ],\n  \"a\": \" \\\" {,\\\\\"\n}");
    }

    #[test]
    fn brackets_in_strings_do_not_nest() {
        assert!(!deeper_than(r#"["[[\"[[", [], []]"#, 2));
        assert!(deeper_than(r#"["\\", [[]]]"#, 2));
    }

    #[test]
    fn odd_values_do_not_hide_their_neighbours() {
        let odd = r#"{"a": "x\ud800", "b": [-1e999], "c": 7}"#;
        assert_eq!(tree(odd), json!({"a": "x\u{fffd}", "b": [f64::MIN], "c": 7}));
    }
}

//! Escapes a template's values for the place where they stand. The engine writes each value marked, and
//! the escaping is done afterwards, when it is known whether the value is inside a JSON string.

use tallyhook_core::json::quote;

/// Starts a value: then `s` for text or `j` for JSON, its length, a colon, and the value.
pub(super) const MARK: char = '\u{1}';

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Escape {
    None,
    Json,
    Form,
    Markup,
}

pub(super) fn marked(value: &str, is_json: bool) -> String {
    format!("{MARK}{}{}:{value}", if is_json { 'j' } else { 's' }, value.len())
}

impl Escape {
    pub fn for_content_type(content_type: &str) -> Self {
        let kinds = [("json", Self::Json), ("urlencoded", Self::Form), ("xml", Self::Markup), ("html", Self::Markup)];
        let lower = content_type.to_ascii_lowercase();
        kinds.into_iter().find(|(word, _)| lower.contains(word)).map_or(Self::None, |(_, escape)| escape)
    }

    pub fn apply(self, mut rendered: &str) -> Option<String> {
        let mut out = String::with_capacity(rendered.len());
        let mut quoted = false;
        let mut escaped = false;
        while let Some((literal, rest)) = rendered.split_once(MARK) {
            out.push_str(literal);
            for byte in literal.bytes() {
                quoted ^= byte == b'"' && !escaped;
                escaped = byte == b'\\' && !escaped;
            }
            // A backslash before a value would undo the value's own first escape.
            if escaped && self == Self::Json {
                return None;
            }
            let (head, rest) = rest.split_once(':')?;
            let value;
            (value, rendered) = rest.split_at_checked(head.get(1..)?.parse().ok()?)?;
            self.push(&mut out, value, head.starts_with('j'), quoted);
        }
        Some(out + rendered)
    }

    fn push(self, out: &mut String, value: &str, is_json: bool, quoted: bool) {
        match self {
            Self::Json if quoted => {
                let string = quote(value);
                out.push_str(&string[1..string.len() - 1]);
            }
            Self::Json if !is_json => out.push_str(&quote(value)),
            Self::Json | Self::None => out.push_str(value),
            Self::Form => out.extend(form_urlencoded::byte_serialize(value.as_bytes())),
            Self::Markup => {
                let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
                out.push_str(&entities.into_iter().fold(value.to_owned(), |text, (c, entity)| text.replace(c, entity)));
            }
        }
    }
}

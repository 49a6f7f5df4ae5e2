//! The one place that turns users' bytes into text, and their text into what is safe to show or link.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use std::borrow::Cow;

/// Decodes by the byte-order mark, else the declared charset, else as UTF-8 or unmarked UTF-16.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, String> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err("is UTF-32; save it as UTF-8".into());
    }
    // JSON and TOML start with an ASCII character, so a zero beside it gives UTF-16 away.
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes, charset) {
        (Some(marked), ..) => marked,
        (None, [0, 1..=127, ..], _) => (UTF_16BE, 0),
        (None, [1..=127, 0, ..], _) => (UTF_16LE, 0),
        (None, _, Some(label)) => {
            let known = Encoding::for_label_no_replacement(label.as_bytes());
            (known.ok_or_else(|| format!("declares the unknown charset {label:?}"))?, 0)
        }
        (None, _, None) => (UTF_8, 0),
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).ok_or_else(|| {
        if encoding != UTF_8 {
            return format!("is not valid {}", encoding.name());
        }
        let good = &bytes[..Encoding::utf8_valid_up_to(bytes)];
        let line = good.iter().filter(|&&byte| byte == b'\n').count() + 1;
        format!("is not valid UTF-8 (line {line}, byte {}); save it as UTF-8 or declare its charset", good.len() + 1)
    })
}

/// The `charset` parameter of a content type.
pub fn charset_of(content_type: &str) -> Option<&str> {
    content_type.split(';').skip(1).find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        name.trim().eq_ignore_ascii_case("charset").then(|| value.trim().trim_matches('"'))
    })
}

/// Whether a label names a charset. AMQP clients put charsets and `gzip` alike in `content_encoding`.
pub fn is_charset(label: &str) -> bool {
    Encoding::for_label_no_replacement(label.as_bytes()).is_some()
}

/// The start of some bytes as text of at most `limit` bytes.
pub fn excerpt(bytes: &[u8], limit: usize) -> String {
    let mut text = String::from_utf8_lossy(&bytes[..bytes.len().min(limit + 3)]).into_owned();
    while text.len() > limit {
        text.pop();
    }
    text
}

/// Beyond ASCII, those that steer a terminal, break a line, or turn the text around them.
fn is_steering(c: char) -> bool {
    matches!(c, '\u{7f}'..='\u{9f}' | '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that cannot move a terminal's cursor, start a new log line, or show in another order.
pub fn printable(text: &str) -> String {
    let show = |c: char| if c.is_control() || is_steering(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(show).collect()
}

/// The same for whole lines. JSON keeps its meaning.
pub fn printable_lines(text: &str) -> String {
    let is_unsafe = |c: char| is_steering(c) || (c.is_control() && !c.is_ascii_whitespace());
    text.chars().map(|c| if is_unsafe(c) { format!("\\u{:04x}", c as u32) } else { c.to_string() }).collect()
}

/// What stands between a pair of quotes, which some readers of env files keep.
pub fn within_quotes(text: &str) -> Option<&str> {
    ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote))
}

/// Text as one segment of a URL's path.
pub fn segment(text: &str) -> String {
    const IN_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(text, IN_SEGMENT).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let text = "{\"é\":\"😀\"}\r\n";
        let units = |mark: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{mark}{text}").encode_utf16().flat_map(order).collect()
        };
        let forms = [
            text.as_bytes().to_vec(),
            format!("\u{feff}{text}").into_bytes(),
            units("\u{feff}", u16::to_le_bytes),
            units("\u{feff}", u16::to_be_bytes),
            units("", u16::to_le_bytes),
            units("", u16::to_be_bytes),
        ];
        for form in forms {
            assert_eq!(decode(&form, None).unwrap(), text);
        }
    }

    #[test]
    fn a_code_page_must_be_declared() {
        assert!(decode(b"\n\"caf\xe9\"", None).unwrap_err().contains("line 2"));
        let charset = charset_of("application/json; Charset=\"ISO-8859-1\"");
        assert_eq!(decode(b"\"caf\xe9\"", charset).unwrap(), "\"café\"");
        assert!(decode(b"{}", Some("klingon")).unwrap_err().contains("klingon"));
    }

    #[test]
    fn nothing_can_turn_a_terminal_around() {
        assert_eq!(printable("a\u{202e}é\n"), "a\\u{202e}é\\n");
        assert_eq!(printable_lines("\"a\u{202e}\u{9b}é\"\n"), "\"a\\u202e\\u009bé\"\n");
    }

    #[test]
    fn excerpts_end_between_characters() {
        assert_eq!(excerpt("aé😀".as_bytes(), 5), "aé");
    }
}

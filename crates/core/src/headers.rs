//! A subscription's extra headers.

use crate::{Invalid, limits};
use std::collections::{BTreeMap, HashSet};

pub type Headers = BTreeMap<String, String>;

pub const USER_AGENT: &str = concat!("Tallyhook/", env!("CARGO_PKG_VERSION"));

/// Shown in place of a credential. Sent back in a change, it means "as it was".
pub const MASK: &str = "********";

/// Headers that frame a request or identify a delivery, in every dialect.
const RESERVED: [&str; 15] = [
    "host",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "connection",
    "keep-alive",
    "te",
    "trailer",
    "upgrade",
    "expect",
    "proxy-authorization",
    "webhook-id",
    "webhook-increment-id",
    "webhook-timestamp",
    "webhook-signature",
];

/// Checks names and values. `field` is where the user wrote them.
pub fn check(headers: &Headers, field: &str) -> Result<(), Invalid> {
    Invalid::unless(headers.len() <= limits::HEADERS, field, format!("may hold up to {} headers", limits::HEADERS))?;
    let bytes: usize = headers.iter().map(|(name, value)| name.len() + value.len()).sum();
    Invalid::unless(bytes <= limits::HEADER_BYTES, field, format!("may hold up to {} bytes", limits::HEADER_BYTES))?;
    let mut seen = HashSet::new();
    for (name, value) in headers {
        let field = format!("{field}.{name}");
        Invalid::unless(http::HeaderName::try_from(name).is_ok(), &field, "is not a valid header name")?;
        Invalid::unless(!RESERVED.iter().any(|own| same_name(own, name)), &field, "is set by Tallyhook")?;
        Invalid::unless(seen.insert(name.to_ascii_lowercase()), &field, "is given twice")?;
        let clean = !value.chars().any(|c| c.is_control() && c != '\t');
        Invalid::unless(clean, &field, "must not hold line breaks or control characters")?;
    }
    Ok(())
}

/// CGI and PHP read `-` and `_` alike, so either could stand in for a signature there.
pub fn same_name(a: &str, b: &str) -> bool {
    a.replace('_', "-").eq_ignore_ascii_case(&b.replace('_', "-"))
}

/// The headers with the values that look like credentials hidden.
pub fn masked(headers: &Headers) -> Headers {
    let marks = ["auth", "token", "key", "secret", "cookie", "pass", "sign", "credential", "session"];
    let hide = |name: &str| marks.iter().any(|mark| name.to_ascii_lowercase().contains(mark));
    headers.iter().map(|(name, value)| (name.clone(), if hide(name) { MASK.into() } else { value.clone() })).collect()
}

/// Reads `Name: value` lines.
pub fn from_lines(text: &str, field: &str) -> Result<Headers, Invalid> {
    let mut headers = Headers::new();
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let fault = |what: &str| Invalid::new(field, format!("line {} {what}", index + 1));
        let (name, value) = line.split_once(':').ok_or_else(|| fault("must look like `Name: value`"))?;
        if headers.insert(name.trim().into(), value.trim().into()).is_some() {
            return Err(fault("repeats a header"));
        }
    }
    Ok(headers)
}

pub fn to_lines(headers: &Headers) -> String {
    headers.iter().map(|(name, value)| format!("{name}: {value}")).collect::<Vec<_>>().join("\n")
}

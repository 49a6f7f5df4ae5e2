//! Channels: labels on an event, by which a subscription can take a part of its tenant's events.

const MOST: usize = 10;
const LONGEST: usize = 128;

/// The error is worded to follow the list's name.
pub fn check(channels: &[String]) -> Result<(), String> {
    let fits = |name: &String| {
        (1..=LONGEST).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:+".contains(&byte))
    };
    if channels.len() <= MOST && channels.iter().all(fits) {
        return Ok(());
    }
    Err(format!("may list up to {MOST} names, each of 1 to {LONGEST} letters, digits, `-`, `_`, `.`, `:` or `+`"))
}

/// A subscription without channels takes every event.
pub fn admit(subscribed: &[String], of_event: &[String]) -> bool {
    subscribed.is_empty() || subscribed.iter().any(|name| of_event.contains(name))
}

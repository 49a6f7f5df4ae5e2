//! A payload as a page shows it.

use serde_json::{Value, json};
use tallyhook_core::{json::indented, text::excerpt};

const SHOWN: usize = 200_000;

pub(super) fn shown(payload: &str) -> Value {
    let text = excerpt(indented(&start(payload)).as_bytes(), 4 * SHOWN);
    json!({ "text": text, "bytes": payload.len(), "cut": payload.len() > SHOWN })
}

pub(super) fn start(text: &str) -> String {
    excerpt(text.as_bytes(), SHOWN)
}

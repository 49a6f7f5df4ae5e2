//! Pages about a subscription's deliveries.

use super::{
    operator::PAGE,
    session::{Posted, Visitor},
};
use crate::{
    fault::Result,
    input::Fields,
    native::views::{Delivery, Subscription},
    ops::{Replay, TestEvent},
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::text;
use tallyhook_store::Query;

const STRIP: u64 = 60;
const PAYLOAD_SHOWN: usize = 200_000;

pub(super) async fn list(visitor: Visitor, fields: Fields) -> Result<Response> {
    let (app, stored, before) = (&visitor.app, visitor.subscription().await?, fields.number::<u64>("before")?);
    let (status, search) = (fields.text("status").map(str::parse).transpose()?, fields.text("q").map(str::trim));
    let to = before.unwrap_or(u64::MAX).saturating_sub(1);
    let query = Query { status, event_id: search, to, newest_first: true, limit: PAGE, ..Query::default() };
    let mut page = app.page(&stored, &query).await?;
    // An event's id may look like a number, so both are looked for.
    if let Some(number) = search.and_then(|text| text.trim_start_matches('#').parse().ok()) {
        page.entries.retain(|entry| entry.event.increment_id != number);
        page.entries.splice(
            ..0,
            app.page(&stored, &Query { status, from: number, to: number, ..Query::default() }).await?.entries,
        );
    }
    let from = page.head.saturating_sub(STRIP) + 1;
    let recent = app.page(&stored, &Query { from, to: page.head, ..Query::default() }).await?.entries;
    let status_of = |number| {
        recent.iter().find(|entry| entry.event.increment_id == number).map_or("expired", |entry| entry.status.name())
    };
    let values = json!({
        "subscription": Subscription::from(&stored),
        "strip": (from..=page.head).map(|number| (number, status_of(number))).collect::<Vec<_>>(),
        "deliveries": page.entries.iter().map(Delivery::from).collect::<Vec<_>>(),
        "next": page.next, "before": before, "status": status, "q": search,
        "done": fields.text("done"), "count": fields.number::<u64>("count")?,
    });
    Ok(visitor.show("subscription.html", values))
}

pub(super) async fn one(visitor: Visitor, fields: Fields) -> Result<Response> {
    let stored = visitor.subscription().await?;
    let mut entry = visitor.app.delivery(&stored, visitor.path.get("number")).await?;
    let payload = std::mem::take(&mut entry.event.payload);
    let values = json!({
        "subscription": Subscription::from(&stored), "delivery": Delivery::from(&entry),
        "payload": text::excerpt(indented(&text::excerpt(payload.as_bytes(), PAYLOAD_SHOWN)).as_bytes(), 4 * PAYLOAD_SHOWN),
        "bytes": payload.len(), "cut": payload.len() > PAYLOAD_SHOWN,
        "done": fields.text("done"), "count": fields.number::<u64>("count")?,
    });
    Ok(visitor.show("delivery.html", values))
}

/// Lays JSON out on lines without parsing it, so that it keeps its order and spelling.
fn indented(json: &str) -> String {
    let (mut out, mut depth, mut quoted, mut escaped) = (String::new(), 0usize, false, false);
    let mut previous = ' ';
    for c in json.chars() {
        if quoted {
            (quoted, escaped) = (escaped || c != '"', !escaped && c == '\\');
        } else if c.is_whitespace() {
            continue;
        } else {
            let (opened, closes) = (matches!(previous, '{' | '['), matches!(c, '}' | ']'));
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

pub(super) async fn replay(Posted(visitor, form): Posted) -> Result<Response> {
    let one = form.number::<u64>("number")?;
    let (from, to) = (one.or(form.number("from")?), one.or(form.number("to")?));
    let replay = Replay { from, to, status: form.text("status").map(str::parse).transpose()?, since: None };
    let count = visitor.app.replay(visitor.subscription().await?, replay).await?;
    Ok(visitor.go(&format!(
        "{}?done=replayed&count={count}",
        one.map(|number| format!("/deliveries/{number}")).unwrap_or_default()
    )))
}

/// Goes to the test's delivery, which shows the answer as it comes.
pub(super) async fn test(Posted(visitor, _): Posted) -> Result<Response> {
    let (_, number) = visitor.app.send_test(&visitor.subscription().await?, TestEvent::default()).await?;
    Ok(visitor.go(&format!("/deliveries/{number}?done=tested")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_payload_is_laid_out_as_it_was_spelled() {
        let laid_out = super::indented(r#"{"z" :[1.50,{}], "a": "\"{, }"}"#);
        assert_eq!(laid_out, "{\n  \"z\": [\n    1.50,\n    {}\n  ],\n  \"a\": \"\\\"{, }\"\n}");
    }
}

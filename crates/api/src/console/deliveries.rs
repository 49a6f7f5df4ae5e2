//! Pages that show a subscription's deliveries.

use super::{PAGE, dates, payload, subscriptions, visitor::Visitor};
use crate::{fault::Result, input::Fields, native::views::Delivery};
use axum::{http::StatusCode, response::Response};
use serde_json::{Value, json};
use tallyhook_core::delivery::Status;
use tallyhook_ops::{Access, Period, Query, Read, Visible};

const STRIP: u64 = 60;

async fn search(access: &Access<Read>, of: &Visible, fields: &Fields, period: Period) -> Result<Value> {
    let dated = access.numbers_in(of, period).await?;
    let status = fields.text("status").map(str::parse).transpose()?;
    let search = fields.text("q").map(str::trim);
    let to = fields.number::<u64>("before")?.unwrap_or(u64::MAX).saturating_sub(1).min(*dated.end());
    let found = match search {
        Some(text) => access.find_event(text).await?.map(|found| found.event.id),
        None => None,
    };
    let event_id = found.as_deref().or(search);
    let from = *dated.start();
    let query = Query { status, event_id, from, to, newest_first: true, limit: PAGE, ..Query::default() };
    let mut page = access.page(of, &query).await?;
    // An event's id may look like a number, so both are looked for.
    if let Some(number) = search.and_then(|text| text.trim_start_matches('#').parse().ok()) {
        let by_number = access.page(of, &Query { status, from: number, to: number, ..Query::default() }).await?;
        page.entries.retain(|entry| entry.event.increment_id != number);
        page.entries.splice(..0, by_number.entries);
    }
    let deliveries = Vec::from_iter(page.entries.iter().map(Delivery::from));
    Ok(json!({ "deliveries": deliveries, "next": page.next, "event_id": found.as_deref() }))
}

/// The latest numbers, each with its status.
async fn strip(access: &Access<Read>, of: &Visible) -> Result<Value> {
    let head = of.state.last;
    let from = head.saturating_sub(STRIP) + 1;
    let recent = access.page(of, &Query { from, to: head, ..Query::default() }).await?.entries;
    let status_of = |number| {
        recent.iter().find(|entry| entry.event.increment_id == number).map_or("expired", |entry| entry.status.name())
    };
    Ok((from..=head).map(|number| json!([number, status_of(number)])).collect())
}

/// Why the latest delivery that has failed for good did so. A later success clears the subscription's own last error.
async fn last_failure(access: &Access<Read>, of: &Visible) -> Result<Value> {
    if of.state.failed == 0 || !of.state.last_error.is_empty() {
        return Ok(Value::Null);
    }
    let query = Query { status: Some(Status::Failed), newest_first: true, limit: 1, ..Query::default() };
    let latest = access.page(of, &query).await?.entries.pop();
    Ok(latest.and_then(|mut entry| entry.attempts.pop()?.error).into())
}

/// The rest of the page needs no archive, and is most needed when that is away.
fn unless_away(part: Result<Value>) -> Result<Value> {
    match part {
        Err(fault) if fault.status == StatusCode::SERVICE_UNAVAILABLE => Ok(Value::Null),
        other => other,
    }
}

pub(super) async fn list(mut visitor: Visitor, fields: Fields) -> Result<Response> {
    let (access, of) = visitor.subscription::<Read>().await?;
    let period = visitor.filter(dates::period)?;
    let (found, strip, failure) =
        tokio::join!(search(&access, &of, &fields, period), strip(&access, &of), last_failure(&access, &of));
    let values = json!({
        "found": unless_away(found)?, "strip": unless_away(strip)?, "last_failure": unless_away(failure)?,
        "count": fields.number::<u64>("count")?,
    });
    subscriptions::show(&visitor, &of, "subscription.html", values).await
}

pub(super) async fn one(visitor: Visitor, fields: Fields) -> Result<Response> {
    let (access, of) = visitor.subscription::<Read>().await?;
    let mut entry = access.delivery(&of, visitor.path.get("number")).await?;
    let mut request = access.request_of(&of, &entry).await?;
    request.iter_mut().for_each(|request| request.body = payload::start(&request.body));
    let shown = payload::shown(&std::mem::take(&mut entry.event.payload));
    let delivery = Delivery::from(&entry).with(request);
    let values = json!({ "delivery": delivery, "payload": shown, "count": fields.number::<u64>("count")? });
    subscriptions::show(&visitor, &of, "delivery.html", values).await
}

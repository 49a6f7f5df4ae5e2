//! Pages about a subscription's deliveries.

use super::{
    operator::PAGE,
    payload,
    visitor::{Posted, Visitor},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
    native::views::{Delivery, Subscription},
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::{Timestamp, subscription::Status, topic};
use tallyhook_ops::{Access, Manage, Period, Query, Read, Replay, Steer, TestEvent, Visible};

const STRIP: u64 = 60;

pub(super) async fn list(visitor: Visitor, fields: Fields) -> Result<Response> {
    let (access, of) = visitor.subscription::<Read>().await?;
    let before = fields.number::<u64>("before")?;
    let status = fields.text("status").map(str::parse).transpose()?;
    let search = fields.text("q").map(str::trim);
    let to = before.unwrap_or(u64::MAX).saturating_sub(1);
    let found = match search {
        Some(text) => access.find_event(text).await?,
        None => None,
    };
    let event_id = found.as_ref().map(|found| &*found.event.id).or(search);
    let query = Query { status, event_id, to, newest_first: true, limit: PAGE, ..Query::default() };
    let mut page = access.page(&of, &query).await?;
    // An event's id may look like a number, so both are looked for.
    if let Some(number) = search.and_then(|text| text.trim_start_matches('#').parse().ok()) {
        page.entries.retain(|entry| entry.event.increment_id != number);
        page.entries.splice(
            ..0,
            access.page(&of, &Query { status, from: number, to: number, ..Query::default() }).await?.entries,
        );
    }
    let from = page.head.saturating_sub(STRIP) + 1;
    let recent = access.page(&of, &Query { from, to: page.head, ..Query::default() }).await?.entries;
    let status_of = |number| {
        recent.iter().find(|entry| entry.event.increment_id == number).map_or("expired", |entry| entry.status.name())
    };
    let values = json!({
        "subscription": Subscription::with_warnings(&access, &of).await,
        "examples": examples(&access, &of).await?,
        "strip": (from..=page.head).map(|number| (number, status_of(number))).collect::<Vec<_>>(),
        "deliveries": page.entries.iter().map(Delivery::from).collect::<Vec<_>>(),
        "next": page.next, "before": before, "status": status, "q": search,
        "done": fields.text("done"), "count": fields.number::<u64>("count")?,
    });
    Ok(visitor.show("subscription.html", values))
}

/// The types in the catalog that a subscription takes.
async fn examples(access: &Access<Read>, of: &Visible) -> Result<Vec<String>> {
    let is_taken = |name: &String| of.subscription.spec.topics.iter().any(|one| topic::matches(one, name));
    Ok(access.catalog().names().await?.into_iter().filter(is_taken).collect())
}

pub(super) async fn one(visitor: Visitor, fields: Fields) -> Result<Response> {
    let (access, of) = visitor.subscription::<Read>().await?;
    let mut entry = access.delivery(&of, visitor.path.get("number")).await?;
    let mut request = access.request_of(&of, &entry).await?;
    request.iter_mut().for_each(|request| request.body = payload::start(&request.body));
    let shown = payload::shown(&std::mem::take(&mut entry.event.payload));
    let values = json!({
        "subscription": Subscription::from(&of), "delivery": Delivery::from(&entry).with(request), "payload": shown,
        "examples": examples(&access, &of).await?, "done": fields.text("done"), "count": fields.number::<u64>("count")?,
    });
    Ok(visitor.show("delivery.html", values))
}

pub(super) async fn replay(Posted(visitor, form): Posted) -> Result<Response> {
    let (access, of) = visitor.subscription::<Steer>().await?;
    let one = form.number::<u64>("number")?;
    let page = one.map(|number| format!("/deliveries/{number}")).unwrap_or_default();
    if matches!(of.state.status, Status::Disabled | Status::Unconfirmed) {
        return Ok(visitor.go(&format!("{page}?done=stopped")));
    }
    let replay = Replay {
        from: one.or(form.number("from")?),
        to: one.or(form.number("to")?),
        status: form.text("status").map(str::parse).transpose()?,
        since: since(&form)?,
        until: None,
    };
    Ok(visitor.go(&format!("{page}?done=replayed&count={}", access.replay(&of, replay).await?)))
}

/// A browser sends a time with no zone, and perhaps no seconds. Its script adds its zone; without that, it is UTC.
fn since(form: &Fields) -> Result<Option<Timestamp>> {
    let Some(local) = form.text("since") else { return Ok(None) };
    let seconds = if local.matches(':').count() == 1 { ":00" } else { "" };
    let time = local.parse().or_else(|_| format!("{local}{seconds}{}", form.text("zone").unwrap_or("Z")).parse());
    time.map(Some).map_err(|cause: String| Fault::invalid("since", cause))
}

pub(super) async fn recover(Posted(visitor, _): Posted) -> Result<Response> {
    let (access, of) = visitor.subscription::<Steer>().await?;
    let count = access.recover(&of, Period::default()).await?;
    Ok(visitor.go(&format!("?done=recovered&count={count}")))
}

/// Goes to the test's delivery, which shows the answer as it comes.
pub(super) async fn test(Posted(visitor, form): Posted) -> Result<Response> {
    let test = TestEvent { kind: form.text("type").map(String::from), data: None };
    let (access, to) = visitor.subscription::<Manage>().await?;
    let (_, number) = access.send_test(&to, test).await?;
    Ok(visitor.go(&format!("/deliveries/{number}?done=tested")))
}

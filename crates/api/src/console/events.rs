//! Pages about a tenant's events.

use super::{
    PAGE, dates, payload,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::Result,
    input::Fields,
    native::views::{EventSummary, Subscription},
};
use axum::response::Response;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tallyhook_core::{limits, text::segment};
use tallyhook_ops::{Access, EventQuery, EventSearch, Manage, Period, Read};

const OUTCOMES_AT_ONCE: usize = 4;
const MOST_EXPLAINED: usize = 100;

/// What can be said of an id that names no event.
async fn explain_absence(visitor: &Visitor, access: &Access<Read>, id: &str) -> Result<Value> {
    let query = EventQuery { since: None, until: None, beyond: None, newest_first: false, limit: 1, wanted: &|_| true };
    let oldest = access.events(&query).await?.events.first().map(|event| event.accepted_at);
    let mut rejected = Vec::new();
    if let Ok(staff) = visitor.staff() {
        rejected = staff.search_rejected(id, None, limits::PAGE).await.map(|all| all.found).unwrap_or_default();
    }
    Ok(json!({ "oldest": oldest, "rejected": rejected.into_iter().find(|one| one.event_id.as_deref() == Some(id)) }))
}

/// A search goes straight to what it finds.
pub(super) async fn list(mut visitor: Visitor, query: Fields) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let mut absence = Value::Null;
    if let Some(text) = query.text("q").map(str::trim) {
        if let Some((to, event)) = access.trace(text).await? {
            return Ok(redirect(
                visitor.subscription_link(&to.subscription.id),
                &format!("/deliveries/{}", event.increment_id),
            ));
        }
        if let Some(found) = access.find_event(text).await? {
            return Ok(visitor.go_home(&format!("/event?id={}", segment(&found.event.id))));
        }
        absence = explain_absence(&visitor, &access, text).await?;
    }
    let Period { since, until } = visitor.filter(dates::period)?;
    let kind = query.text("type").map(str::trim);
    let search = EventSearch { kind, channel: query.text("channel"), since, until, after: query.number("after")? };
    let (events, next) = access.search_events(search, PAGE).await?;
    let lookups = Vec::from_iter(events.iter().map(|event| access.outcome(event)));
    let outcomes: Vec<_> = stream::iter(lookups).buffered(OUTCOMES_AT_ONCE).collect().await;
    let values = json!({
        "events": Vec::from_iter(events.iter().map(EventSummary::from).zip(outcomes)),
        "types": access.catalog().names().await?, "next": next, "absence": absence,
    });
    Ok(visitor.show("events.html", values))
}

/// Its id is in the query, since a browser would take `..` in a path for a step up.
pub(super) async fn one(visitor: Visitor, query: Fields) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let found = access.event(query.text("id").unwrap_or_default()).await?;
    let deliveries = access.deliveries_of(&found).await?;
    let mut values =
        json!({ "event": EventSummary::from(&found.event), "payload": payload::shown(&found.event.payload) });
    let (mut others, next) = access.subscriptions(query.number("after")?.unwrap_or(0), MOST_EXPLAINED).await?;
    others.retain(|other| deliveries.iter().all(|(to, _)| to.sid != other.sid));
    let reasons = access.reasons(found, others).await?;
    let delivery = |(to, entry): &(_, tallyhook_ops::Entry)| {
        json!([Subscription::from(to), entry.event.increment_id, entry.status])
    };
    values["deliveries"] = deliveries.iter().map(delivery).collect();
    values["reasons"] = reasons.iter().map(|(of, reason)| json!([Subscription::from(of), reason])).collect();
    values["next"] = next.into();
    Ok(visitor.show("event.html", values))
}

pub(super) async fn erase(Posted(visitor, form): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    let found = access.event(form.text("erase").unwrap_or_default()).await?;
    access.erase_payload(&found).await?;
    Ok(visitor.go_home(&format!("/event?id={}", segment(&found.event.id))))
}

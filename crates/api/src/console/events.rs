//! Pages about a tenant's events.

use super::{
    operator::PAGE,
    payload,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::Result,
    input::Fields,
    native::views::{EventSummary, Subscription},
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::text::segment;
use tallyhook_ops::{Manage, Read};

/// A search goes straight to what it finds.
pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let search = query.text("q").map(str::trim);
    if let Some(text) = search {
        if let Some((to, event)) = access.trace(text).await? {
            return Ok(redirect(
                visitor.subscription_link(&to.subscription.id),
                &format!("/deliveries/{}", event.increment_id),
            ));
        }
        if let Some(found) = access.find_event(text).await? {
            return Ok(visitor.go_home(&format!("/event?id={}", segment(&found.event.id))));
        }
    }
    let (events, next) = access.search_events(query.event_search()?, PAGE).await?;
    let values = json!({
        "events": events.iter().map(EventSummary::from).collect::<Vec<_>>(), "types": access.catalog().names().await?,
        "next": next, "after": query.text("after"), "type": query.text("type"), "q": search,
    });
    Ok(visitor.show("events.html", values))
}

/// Its id is in the query, since a browser would take `..` in a path for a step up.
pub(super) async fn one(visitor: Visitor, query: Fields) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let found = access.event(query.text("id").unwrap_or_default()).await?;
    let deliveries = access.deliveries_of(&found).await?;
    let deliveries: Vec<_> =
        deliveries.iter().map(|(to, entry)| (Subscription::from(to), entry.event.increment_id, entry.status)).collect();
    let payload = payload::shown(&found.event.payload);
    let values = json!({ "event": EventSummary::from(&found.event), "deliveries": deliveries, "payload": payload });
    Ok(visitor.show("event.html", values))
}

pub(super) async fn erase(Posted(visitor, form): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    let found = access.event(form.text("erase").unwrap_or_default()).await?;
    access.erase_payload(&found).await?;
    Ok(visitor.go_home(&format!("/event?id={}", segment(&found.event.id))))
}

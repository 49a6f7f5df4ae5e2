//! Pages about a tenant's events.

use super::{
    operator::PAGE,
    payload,
    visitor::{Posted, Visitor, redirect},
};
use crate::{fault::Result, input::Fields, native::views::EventSummary, ops::EventSearch};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::text::segment;
use tallyhook_store::unpack_payload;

/// A search goes straight to what it finds.
pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let (app, tenant, search) = (&visitor.app, visitor.tenant()?, query.text("q").map(str::trim));
    if let Some(text) = search {
        if let Some((stored, event)) = app.trace(&tenant, text).await? {
            return Ok(redirect(
                visitor.subscription_link(&stored.subscription.id),
                &format!("/deliveries/{}", event.increment_id),
            ));
        }
        if let Some(found) = app.find_event(&tenant, text).await? {
            return Ok(visitor.go_home(&format!("/event?id={}", segment(&found.event.id))));
        }
    }
    let (events, next) = app.events(&tenant, EventSearch::read(&query)?, PAGE).await?;
    let values = json!({
        "events": events.iter().map(EventSummary::from).collect::<Vec<_>>(), "types": app.event_type_names().await?,
        "next": next, "after": query.text("after"), "type": query.text("type"), "q": search,
    });
    Ok(visitor.show("events.html", values))
}

/// Its id is in the query, since a browser would take `..` in a path for a step up.
pub(super) async fn one(visitor: Visitor, query: Fields) -> Result<Response> {
    let (app, tenant) = (&visitor.app, visitor.tenant()?);
    let record = app.event(&tenant, query.text("id").unwrap_or_default()).await?;
    let found = app.history.deliveries_of(&tenant, &record).await?;
    let deliveries: Vec<_> =
        found.iter().map(|(stored, entry)| (visitor.view(stored), entry.event.increment_id, entry.status)).collect();
    let payload = payload::shown(&unpack_payload(&record.payload).unwrap_or_default());
    Ok(visitor.show(
        "event.html",
        json!({ "event": EventSummary::from(&record.event), "deliveries": deliveries, "payload": payload }),
    ))
}

pub(super) async fn erase(Posted(visitor, form): Posted) -> Result<Response> {
    let (app, tenant) = (&visitor.app, visitor.tenant()?);
    let record = app.event(&tenant, form.text("erase").unwrap_or_default()).await?;
    app.erase_payload(&tenant, &record).await?;
    Ok(visitor.go_home(&format!("/event?id={}", segment(&record.event.id))))
}

//! The page with a subscription's secrets.

use super::visitor::{Posted, Visitor};
use crate::{fault::Result, input::Fields, native::views::Secrets, ops::Rotation};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::Timestamp;
use tallyhook_dialects::Sender;
use tallyhook_store::Stored;

/// Secrets are in a page only after its visitor has asked for them.
async fn show_signing(visitor: &Visitor, stored: &Stored, revealed: bool, rotated: bool) -> Result<Response> {
    let (sender, subscription) = (Sender::new(&stored.subscription)?, &stored.subscription);
    let tenant = tallyhook_core::text::segment(subscription.tenant.as_str());
    let old_until: Vec<_> =
        subscription.old_secrets().map(|(_, until)| *until).filter(|until| *until > Timestamp::now()).collect();
    let mut values = json!({
        "old_until": old_until,
        "subscription": visitor.view(stored), "secrets": revealed.then(|| Secrets::from(stored)), "rotated": rotated,
        "snippet": sender.snippet(), "can_overlap": sender.profile.can_overlap, "uses_secret": !sender.profile.needs_identity,
        "feed_url": format!("{}/v1/tenants/{tenant}/subscriptions/{}/events", visitor.app.config.public_url, subscription.id),
    });
    // One vendor signs with the tenant's API key, which must not outlive a portal link in a visitor's hands.
    if revealed && visitor.pass.is_some() && visitor.app.signs_with_key(stored).await? {
        values["secrets"]["secret"] = "(the secret of the API key that made this subscription)".into();
    }
    Ok(visitor.show("signing.html", values))
}

pub(super) async fn show(visitor: Visitor, query: Fields) -> Result<Response> {
    show_signing(&visitor, &visitor.subscription().await?, false, query.text("done").is_some()).await
}

pub(super) async fn reveal(Posted(visitor, _): Posted) -> Result<Response> {
    show_signing(&visitor, &visitor.subscription().await?, true, false).await
}

pub(super) async fn rotate(Posted(visitor, form): Posted) -> Result<Response> {
    let overlap = form.span("overlap")?;
    visitor.app.rotate(&visitor.tenant()?, visitor.path.get("id"), Rotation { overlap, ..Rotation::default() }).await?;
    // Not the page itself: reloading that would rotate again.
    Ok(visitor.go("/secret?done=rotated"))
}

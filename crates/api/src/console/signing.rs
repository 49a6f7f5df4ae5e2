//! The page with a subscription's secrets. They are in it only after its visitor has asked for them.

use super::{
    subscriptions,
    visitor::{Posted, Visitor},
};
use crate::fault::Result;
use axum::response::Response;
use serde_json::{Value, json};
use tallyhook_core::{Span, Spec, headers::MASK, text::segment};
use tallyhook_ops::{Access, Look, Manage, Read, Rotation, Visible};

/// A whole receiver: what it is for, and its source, which the packages' tests run.
type Example = (&'static str, &'static str);

const FOR_REQUESTS: [Example; 4] = [
    ("FastAPI", include_str!("../../../../receivers/python/examples/fastapi_app.py")),
    ("Flask", include_str!("../../../../receivers/python/examples/flask_app.py")),
    ("Express", include_str!("../../../../receivers/typescript/examples/express.mjs")),
    ("A Fetch-style handler", include_str!("../../../../receivers/typescript/examples/fetch.mjs")),
];
const FOR_THE_FEED: [Example; 2] = [
    ("Python", include_str!("../../../../receivers/python/examples/feed_only.py")),
    ("TypeScript or JavaScript", include_str!("../../../../receivers/typescript/examples/feed-only.mjs")),
];

fn receivers(spec: &Spec) -> &'static [Example] {
    match spec.dialect.as_str() {
        _ if spec.is_feed_only() => &FOR_THE_FEED,
        "standard" => &FOR_REQUESTS,
        _ => &[],
    }
}

fn values<R: Look>(visitor: &Visitor, access: &Access<R>, of: &Visible) -> Result<Value> {
    let base = &visitor.app.config.public_url;
    let tenant = segment(access.tenant().as_str());
    let mut values = json!(access.signing(of)?);
    values["feed_url"] = format!("{base}/v1/tenants/{tenant}/subscriptions/{}/events", of.subscription.id).into();
    values["receivers"] = json!(receivers(&of.subscription.spec));
    Ok(values)
}

pub(super) async fn show(visitor: Visitor) -> Result<Response> {
    let (access, of) = visitor.subscription::<Read>().await?;
    subscriptions::show(&visitor, &of, "signing.html", values(&visitor, &access, &of)?).await
}

pub(super) async fn reveal(Posted(visitor, _): Posted) -> Result<Response> {
    let (access, of) = visitor.subscription::<Manage>().await?;
    let mut values = values(&visitor, &access, &of)?;
    values["secrets"] = json!(access.secrets(&of).await?);
    if values["secrets"]["secret"] == MASK {
        values["secrets"]["secret"] = "(the secret of the API key that made this subscription)".into();
    }
    subscriptions::show(&visitor, &of, "signing.html", values).await
}

pub(super) async fn rotate(Posted(visitor, form): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    let id = visitor.path.get("id");
    if let Some(until) = form.time("end")? {
        access.end_old_secret(id, until).await?;
        return Ok(visitor.go("/secret?done=ended"));
    }
    let overlap = form.span("overlap")?;
    access.rotate(id, Rotation { overlap, ends_earlier: overlap == Some(Span(0)), ..Rotation::default() }).await?;
    // Not the page itself: reloading that would rotate again.
    Ok(visitor.go("/secret?done=rotated"))
}

//! The checks that the server makes of what is imported from Svix, so that a dry run foresees its refusals. Only the
//! server knows which addresses it may send to.

use anyhow::Result;
use serde_json::{Value, json};
use tallyhook_core::{
    draft::Draft,
    tenant::{Metadata, check_metadata, check_uid},
};
use tallyhook_dialects::{Sender, svix};

/// `prefix` is that of its kind's ids.
pub(super) fn check_labels(item: &Value, prefix: &str) -> Result<()> {
    item["uid"].as_str().into_iter().try_for_each(|uid| check_uid(uid, prefix))?;
    let metadata: Option<Metadata> = serde_json::from_value(item["metadata"].clone())?;
    Ok(check_metadata(&metadata.unwrap_or_default())?)
}

pub(super) fn check_endpoint(endpoint: &Value, headers: &Value) -> Result<()> {
    check_labels(endpoint, "ep_")?;
    let either = |new: &str, old: &str| if endpoint[new].is_null() { &endpoint[old] } else { &endpoint[new] };
    let draft: Draft = serde_json::from_value(json!({
        "url": endpoint["url"], "secret": endpoint["secret"], "channels": endpoint["channels"], "headers": headers,
        "topics": either("eventTypes", "filterTypes"), "rate_limit": either("throttleRate", "rateLimit"),
    }))?;
    let defaults = tallyhook_dialects::defaults(tallyhook_dialects::find(svix::NAME)?, &Default::default());
    let spec = draft.apply(&defaults, &defaults)?;
    spec.check()?;
    Sender::new(&tallyhook_core::Subscription::new(String::new(), Default::default(), spec, Default::default()))?;
    Ok(())
}

//! The page of a tenant's keys and portal links.

use super::{
    PAGE,
    visitor::{Posted, Visitor},
};
use crate::{fault::Result, input::Fields};
use axum::response::Response;
use serde_json::{Value, json};
use tallyhook_core::tenant::Scope;
use tallyhook_ops::{LinkRequest, NewKey, Steer};

async fn show(visitor: Visitor, made: Value) -> Result<Response> {
    let staff = visitor.staff()?;
    let tenant = visitor.tenant()?;
    let (keys, links) = tokio::try_join!(staff.keys(&tenant), staff.portal_links(&tenant, PAGE))?;
    let values = json!({ "keys": keys, "links": links, "has_more_links": links.len() == PAGE, "made": made, "scopes": Scope::all() });
    Ok(visitor.show("access.html", values))
}

pub(super) async fn list(visitor: Visitor) -> Result<Response> {
    show(visitor, Value::Null).await
}

/// A key or a portal link.
async fn make(visitor: &Visitor, form: &Fields) -> Result<Value> {
    let expires_in = form.span("expires_in")?;
    if form.text("make") == Some("link") {
        let actor = form.text("actor").map(String::from);
        let read_only = Some(form.text("read_only").is_some());
        let request = LinkRequest { expires_in, read_only, actor, ..LinkRequest::default() };
        return Ok(json!(visitor.access::<Steer>()?.portal_link(request).await?));
    }
    let scopes = Some(Scope::all().into_iter().filter(|scope| form.text(scope.name()).is_some()).collect());
    let new = NewKey { name: form.text("name").map(String::from), expires_in, scopes, ..NewKey::default() };
    Ok(json!(visitor.operator()?.create_key(&visitor.tenant()?, new).await?))
}

pub(super) async fn change(Posted(mut visitor, form): Posted) -> Result<Response> {
    let staff = visitor.staff()?;
    let tenant = visitor.tenant()?;
    if let Some(id) = form.text("delete") {
        visitor.operator()?.delete_key(&tenant, id).await?;
        return Ok(visitor.go_home("/access?done=deleted"));
    }
    if let Some(id) = form.text("end") {
        staff.end_portal_links(&tenant, Some(id).filter(|id| *id != "all")).await?;
        return Ok(visitor.go_home("/access?done=ended"));
    }
    let made = make(&visitor, &form).await.or_else(|fault| visitor.refuse(fault).map(|()| Value::Null))?;
    visitor.read_tenant().await?;
    show(visitor, made).await
}

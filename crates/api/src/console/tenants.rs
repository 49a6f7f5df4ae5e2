//! An operator's pages about tenants: the list, their names, their keys and their portal links.

use super::{
    operator::PAGE,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::{Value, json};
use tallyhook_core::{TenantId, json, tenant::Scope};
use tallyhook_ops::{LinkRequest, NewKey, Steer, TenantSettings};

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let staff = visitor.staff()?;
    if let Some(name) = query.text("name") {
        return Ok(redirect(visitor.tenant_link(TenantId::parse(name)?.as_str()), ""));
    }
    let (tenants, next) = staff.tenants(query.text("after"), PAGE).await?;
    Ok(visitor.show(
        "tenants.html",
        json!({ "tenants": tenants, "next": next, "after": query.text("after"), "done": query.text("done") }),
    ))
}

async fn show_access(visitor: &Visitor, made: Value) -> Result<Response> {
    let keys = visitor.staff()?.keys(&visitor.tenant()?).await?;
    Ok(visitor.show("access.html", json!({ "keys": keys, "made": made, "scopes": Scope::all() })))
}

pub(super) async fn access(visitor: Visitor) -> Result<Response> {
    show_access(&visitor, Value::Null).await
}

/// Makes a key or a portal link, which is shown this once, or deletes a key.
pub(super) async fn grant(Posted(visitor, form): Posted) -> Result<Response> {
    visitor.staff()?;
    let tenant = visitor.tenant()?;
    let expires_in = form.span("expires_in")?;
    let made = match (form.text("delete"), form.text("make")) {
        (Some(id), _) => visitor.operator()?.delete_key(&tenant, id).await.map(|()| json!({ "deleted": id }))?,
        (None, Some("link")) => {
            let request =
                LinkRequest { expires_in, read_only: Some(form.text("read_only").is_some()), ..LinkRequest::default() };
            json!(visitor.access::<Steer>()?.portal_link(request).await?)
        }
        (None, _) => {
            let ticked = Scope::all().into_iter().filter(|scope| form.text(scope.name()).is_some()).collect();
            let new = NewKey {
                name: form.text("name").map(String::from),
                expires_in,
                scopes: Some(ticked),
                ..NewKey::default()
            };
            json!(visitor.operator()?.create_key(&tenant, new).await?)
        }
    };
    show_access(&visitor, made).await
}

pub(super) async fn settings(visitor: Visitor, query: Fields) -> Result<Response> {
    let record = visitor.staff()?.tenant_record(&visitor.tenant()?).await?;
    let metadata = record
        .as_ref()
        .filter(|record| !record.metadata.is_empty())
        .map(|record| format!("{:#}", json!(record.metadata)));
    Ok(visitor.show("tenant.html", json!({ "record": record, "metadata": metadata, "done": query.text("done") })))
}

pub(super) async fn change(Posted(visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    let tenant = visitor.tenant()?;
    if form.text("delete").is_some() {
        operator.delete_tenant(&tenant).await?;
        return Ok(redirect(visitor.link("tenants"), "?done=deleted"));
    }
    let metadata =
        form.text("metadata").map(json::read).transpose().map_err(|bad| Fault::invalid("metadata", bad.cause))?;
    operator
        .put_tenant(&tenant, TenantSettings { name: form.text("name").map(String::from), metadata, alert_email: None })
        .await?;
    Ok(visitor.go_home("/settings?done=saved"))
}

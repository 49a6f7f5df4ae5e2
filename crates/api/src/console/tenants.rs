//! An operator's pages about tenants: finding them, and their settings.

use super::{
    PAGE,
    form::json_field,
    merge::{self, Values},
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::{TenantId, tenant::Tenant};
use tallyhook_ops::TenantSettings;

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let staff = visitor.staff()?;
    let search = query.text("name").map(str::trim).filter(|text| !text.is_empty());
    let (found, next) = match search {
        Some(text) => (staff.search_tenants(text, PAGE).await?, None),
        None => staff.tenants(query.text("after"), PAGE).await?,
    };
    let tenants = Vec::from_iter(found.into_iter().map(|(id, record)| (id, record.map(|one| (one.name, one.uid)))));
    let values = json!({
        "has_more": search.is_some() && tenants.len() == PAGE, "tenants": tenants, "next": next, "search": search,
        "can_be_id": search.is_some_and(|text| TenantId::parse(text).is_ok()),
    });
    Ok(visitor.show("tenants.html", values))
}

fn values_of(Tenant { name, metadata, .. }: &Tenant) -> Values {
    let metadata = if metadata.is_empty() { String::new() } else { format!("{:#}", json!(metadata)) };
    Values::from([("name".into(), name.clone()), ("metadata".into(), metadata)])
}

fn show_settings(visitor: &Visitor, typed: Option<Values>) -> Response {
    let current = visitor.record.as_ref().map(values_of).unwrap_or_default();
    visitor.show("tenant.html", json!({ "opened": merge::fingerprint(&current), "values": typed.unwrap_or(current) }))
}

pub(super) async fn settings(visitor: Visitor) -> Result<Response> {
    visitor.staff()?;
    Ok(show_settings(&visitor, None))
}

fn read_settings(values: &Values) -> Result<TenantSettings> {
    let not_texts =
        |_| Fault::invalid("metadata", r#"must be a JSON object whose values are all text, like {"plan": "pro"}"#);
    let metadata = json_field(values, "metadata")?.map(|raw| serde_json::from_str(raw.get())).transpose();
    let name = Some(values["name"].trim().to_owned()).filter(|name| !name.is_empty());
    Ok(TenantSettings { name, metadata: metadata.map_err(not_texts)?, alert_email: None })
}

pub(super) async fn change(Posted(mut visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    let tenant = visitor.tenant()?;
    if form.text("delete").is_some() {
        operator.delete_tenant(&tenant).await?;
        return Ok(redirect(visitor.link("tenants"), "?done=deleted"));
    }
    let current = values_of(visitor.existing_tenant()?);
    let (values, conflict) = merge::merge(&form, merge::posted(&form, current.keys()), &current);
    let saved = async {
        conflict.map_or(Ok(()), Err)?;
        Result::<_>::Ok(operator.put_tenant(&tenant, read_settings(&values)?).await?)
    };
    if let Err(fault) = saved.await {
        visitor.refuse(fault)?;
        return Ok(show_settings(&visitor, Some(values)));
    }
    Ok(visitor.go_home("/settings?done=saved"))
}

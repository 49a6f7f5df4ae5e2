//! Routes for tenants.

use super::views::List;
use crate::{
    auth::{Allowed, Support},
    fault::Result,
    input::{Body, Fields},
};
use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use tallyhook_core::tenant;
use tallyhook_ops::{AlertEmail, Manage, Read, TenantSettings};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct TenantDetails {
    id: String,
    /// For people.
    name: String,
    metadata: BTreeMap<String, String>,
    /// Where it is told of its endpoints' outages. Left out if it has none of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    alert_email: Option<String>,
}

impl TenantDetails {
    fn new(id: String, record: Option<tenant::Tenant>) -> Self {
        match record {
            Some(tenant::Tenant { name, metadata, alert_email, .. }) => Self { id, name, metadata, alert_email },
            None => Self { name: id.clone(), id, metadata: BTreeMap::new(), alert_email: None },
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Tenant {
    id: String,
    /// In this list, the same as `id`.
    name: String,
    /// The `name` that it was given.
    display_name: String,
    metadata: BTreeMap<String, String>,
}

/// List tenants
///
/// Admin or support only. Those that have a subscription, a key or a name.
#[utoipa::path(get, path = "/v1/tenants", tag = "Tenants", operation_id = "list_tenants",
    params(
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "By id.", body = List<Tenant>)))]
pub(super) async fn list(Support(staff): Support, query: Fields) -> Result<Json<List<Tenant>>> {
    let (found, next) = staff.tenants(query.text("after"), query.limit()?).await?;
    let listed = found.into_iter().map(|(id, record)| {
        let TenantDetails { id, name, metadata, .. } = TenantDetails::new(id, record);
        Tenant { name: id.clone(), id, display_name: name, metadata }
    });
    Ok(Json(List { data: listed.collect(), next }))
}

/// Read a tenant
#[utoipa::path(get, path = "/v1/tenants/{tenant}", tag = "Tenants", operation_id = "read_tenant",
    responses((status = 200, description = "The tenant.", body = TenantDetails)))]
pub(super) async fn read(access: Allowed<Read>) -> Result<Json<TenantDetails>> {
    Ok(Json(TenantDetails::new(access.tenant().to_string(), Some(access.details().await?))))
}

/// Name a tenant
///
/// Admin only. It replaces the name and the metadata. A tenant needs neither to have subscriptions and events.
#[utoipa::path(put, path = "/v1/tenants/{tenant}", tag = "Tenants", operation_id = "put_tenant",
    request_body = TenantSettings, responses((status = 200, description = "Saved.", body = TenantDetails)))]
pub(super) async fn put(access: Allowed<Manage>, body: Body) -> Result<Json<TenantDetails>> {
    let record = access.operator()?.put_tenant(access.tenant(), body.json()?).await?;
    Ok(Json(TenantDetails::new(access.tenant().to_string(), Some(record))))
}

/// Delete a tenant
///
/// Admin only. Its keys, portal links and subscriptions end at once. Its events are freed in the background.
#[utoipa::path(delete, path = "/v1/tenants/{tenant}", tag = "Tenants", operation_id = "delete_tenant",
    responses((status = 204, description = "Deleted.")))]
pub(super) async fn delete(access: Allowed<Manage>) -> Result<StatusCode> {
    access.operator()?.delete_tenant(access.tenant()).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewAlertEmail {
    /// Null for none.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    pub email: Option<String>,
}

/// Read the alert address
#[utoipa::path(get, path = "/v1/tenants/{tenant}/alert-email", tag = "Tenants",
    responses((status = 200, description = "Where it is told of its endpoints' outages.", body = AlertEmail)))]
pub(super) async fn read_alert_email(access: Allowed<Read>) -> Result<Json<AlertEmail>> {
    Ok(Json(access.alert_email().await?))
}

/// Set the alert address
///
/// An admin's holds at once. One that a tenant's key gives is mailed a link, and holds once that has been followed.
#[utoipa::path(put, path = "/v1/tenants/{tenant}/alert-email", tag = "Tenants", request_body = NewAlertEmail,
    responses((status = 200, description = "Saved.", body = AlertEmail)))]
pub(super) async fn put_alert_email(access: Allowed<Manage>, body: Body) -> Result<Json<AlertEmail>> {
    Ok(Json(access.set_alert_email(body.json::<NewAlertEmail>()?.email).await?))
}

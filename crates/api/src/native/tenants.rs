//! Routes for tenants.

use super::views::List;
use crate::{
    auth::{Allowed, Support},
    fault::Result,
    input::{Body, Fields},
};
use axum::{Json, http::StatusCode};
use serde::Serialize;
use std::collections::BTreeMap;
use tallyhook_core::tenant;
use tallyhook_ops::{Manage, Read, TenantSettings};
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub(super) struct TenantDetails {
    id: String,
    /// For people.
    name: String,
    metadata: BTreeMap<String, String>,
}

impl TenantDetails {
    fn new(id: String, record: Option<tenant::Tenant>) -> Self {
        let (name, metadata) = record.map_or((id.clone(), BTreeMap::new()), |record| (record.name, record.metadata));
        Self { id, name, metadata }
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
        let TenantDetails { id, name, metadata } = TenantDetails::new(id, record);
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

//! Routes for usage.

use crate::{
    auth::{Allowed, Support},
    fault::{Fault, Result},
    input::Fields,
};
use axum::Json;
use tallyhook_core::Timestamp;
use tallyhook_ops::{DayOfUsage, Period, Read};

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(super) struct Usage {
    /// One for each day, oldest first. The last 400 days are kept.
    data: Vec<DayOfUsage>,
}

fn days(query: &Fields) -> Result<Period> {
    let day = |name| {
        let parsed = query.text(name).map(|text| Timestamp::from_time_or_date(&text.replace(' ', "+")));
        parsed.transpose().map_err(|cause| Fault::invalid(name, cause))
    };
    Ok(Period { since: day("since")?, until: day("until")? })
}

/// Read a tenant's usage
#[utoipa::path(get, path = "/v1/tenants/{tenant}/usage", tag = "Tenants",
    params(
        ("since" = Option<String>, Query, description = "The first day, as a date or a time in it. 30 days are given without it."),
        ("until" = Option<String>, Query, description = "The last day; today unless given."),
    ),
    responses((status = 200, description = "By UTC day.", body = Usage)))]
pub(super) async fn read_tenant_usage(access: Allowed<Read>, query: Fields) -> Result<Json<Usage>> {
    Ok(Json(Usage { data: access.usage(days(&query)?).await? }))
}

/// Read all usage
///
/// Admin or support only. It is the sum over all tenants, deleted ones too.
#[utoipa::path(get, path = "/v1/usage", tag = "All tenants",
    params(
        ("since" = Option<String>, Query, description = "The first day, as a date or a time in it. 30 days are given without it."),
        ("until" = Option<String>, Query, description = "The last day; today unless given."),
    ),
    responses((status = 200, description = "By UTC day.", body = Usage)))]
pub(super) async fn read_usage(Support(staff): Support, query: Fields) -> Result<Json<Usage>> {
    Ok(Json(Usage { data: staff.usage(days(&query)?).await? }))
}

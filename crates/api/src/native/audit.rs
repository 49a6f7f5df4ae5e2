//! The route for the audit trail.

use super::views::List;
use crate::{auth::Admin, fault::Result, input::Fields};
use axum::Json;
use tallyhook_core::audit::AuditEntry;

/// Read the audit trail
///
/// Admin only. It has changes, sign-ins and reads of secrets, and never a secret's value.
#[utoipa::path(get, path = "/v1/audit", tag = "Team",
    params(
        ("tenant" = Option<String>, Query, description = "Only those about this tenant."),
        ("actor" = Option<String>, Query, description = "Only those with this `actor` or `actor_name`."),
        ("since" = Option<String>, Query, description = "At this time or later."),
        ("until" = Option<String>, Query, description = "At this time or earlier."),
        ("after" = Option<String>, Query, description = "The `next` of the page before."),
        ("limit" = Option<u32>, Query, description = "1 to 1000; 100 unless given."),
    ),
    responses((status = 200, description = "Newest first.", body = List<AuditEntry>)))]
pub(super) async fn list_audit(Admin(operator): Admin, query: Fields) -> Result<Json<List<AuditEntry>>> {
    let (data, next) = operator.audit_trail(query.audit_query(query.limit()?)?).await?;
    Ok(Json(List { data, next }))
}

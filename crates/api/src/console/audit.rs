//! The page of the audit trail.

use super::{PAGE, dates, visitor::Visitor};
use crate::{fault::Result, input::Fields};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::audit::AuditQuery;
use tallyhook_ops::Period;

pub(super) async fn list(mut visitor: Visitor, fields: Fields) -> Result<Response> {
    let operator = visitor.operator()?;
    let Period { since, until } = visitor.filter(dates::period)?;
    let [tenant, actor, after] = ["tenant", "actor", "after"].map(|name| fields.text(name).map(str::trim));
    let (entries, next) = operator.audit_trail(AuditQuery { tenant, actor, since, until, after, limit: PAGE }).await?;
    Ok(visitor.show("audit.html", json!({ "entries": entries, "next": next })))
}

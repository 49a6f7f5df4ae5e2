//! The pages of bulk actions. Each begins as a dry run, and is started from the page with that run's count.

use super::{
    dates,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::bulk::Bulk;
use tallyhook_ops::{BulkCancel, BulkReplay, Operator, Staff};

pub(super) async fn list(visitor: Visitor) -> Result<Response> {
    let actions = visitor.staff()?.bulk_actions().await?;
    Ok(visitor.show("bulk.html", json!({ "actions": actions })))
}

/// The action that was started from a dry run.
async fn run_of(staff: &Staff, counted: &Bulk) -> Result<Option<Bulk>> {
    let terms = |one: &Bulk| (one.action, one.since, one.until, one.status, one.tenant.clone(), one.kind.clone());
    let is_its_run = |one: &Bulk| !one.dry_run && one.created_at >= counted.created_at && terms(one) == terms(counted);
    Ok(staff.bulk_actions().await?.into_iter().find(is_its_run))
}

pub(super) async fn one(visitor: Visitor) -> Result<Response> {
    let staff = visitor.staff()?;
    let bulk = staff.bulk_action(visitor.path.get("id")).await?;
    let run = if bulk.dry_run { run_of(&staff, &bulk).await? } else { None };
    Ok(visitor.show("bulk_action.html", json!({ "bulk": bulk, "run": run })))
}

async fn dry_run(operator: &Operator, form: &Fields) -> Result<Bulk> {
    let period = dates::period(form)?;
    let text = |name| form.text(name).map(|text| text.trim().to_owned());
    let since = period.since.ok_or_else(|| Fault::invalid("since", "is required"))?;
    let until = period.until;
    let tenant = text("tenant");
    let kind = text("type");
    let dry_run = Some(true);
    if form.text("action") == Some("cancel") {
        let kind = kind.unwrap_or_default();
        return Ok(operator.bulk_cancel(BulkCancel { kind, since, until, tenant, dry_run }).await?);
    }
    let status = form.text("status").map(str::parse).transpose()?;
    Ok(operator.bulk_replay(BulkReplay { since, until, status, tenant, kind, dry_run }).await?)
}

fn go_to(visitor: &Visitor, bulk: &Bulk) -> Response {
    redirect(visitor.link("bulk/"), &bulk.id)
}

pub(super) async fn count(Posted(mut visitor, form): Posted) -> Result<Response> {
    match dry_run(&visitor.operator()?, &form).await {
        Ok(bulk) => Ok(go_to(&visitor, &bulk)),
        Err(fault) => {
            visitor.refuse(fault)?;
            list(visitor).await
        }
    }
}

/// Stops one, or does in earnest what a dry run has counted.
pub(super) async fn act(Posted(visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    let id = visitor.path.get("id");
    if form.text("run").is_none() {
        return Ok(go_to(&visitor, &operator.stop_bulk(id).await?));
    }
    let counted = operator.bulk_action(id).await?;
    if let Some(run) = run_of(&operator, &counted).await? {
        return Ok(go_to(&visitor, &run));
    }
    Ok(go_to(&visitor, &operator.run_counted(counted).await?))
}

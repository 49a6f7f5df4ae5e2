//! The pages of usage: one tenant's, and the sum with the busiest tenants.

use super::{charts, dates, visitor::Visitor};
use crate::{fault::Result, input::Fields};
use axum::response::Response;
use serde_json::json;
use tallyhook_ops::{Period, Read};

const BUSIEST: usize = 20;

/// Days are in UTC, whatever the visitor's zone.
fn days(query: &Fields) -> Result<Period> {
    dates::period(&Fields(query.0.iter().filter(|(name, _)| !name.ends_with("zone")).cloned().collect()))
}

pub(super) async fn of_tenant(mut visitor: Visitor) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let days = access.usage(visitor.filter(days)?).await?;
    Ok(visitor.show("usage.html", json!({ "charts": charts::of_days(&days), "days": days })))
}

pub(super) async fn of_all(mut visitor: Visitor) -> Result<Response> {
    let staff = visitor.staff()?;
    let period = visitor.filter(days)?;
    let days = staff.usage(period).await?;
    let last_day = period.until.filter(|until| *until < tallyhook_core::Timestamp::now());
    let (ids, counts): (Vec<_>, Vec<_>) = staff.busiest(last_day, BUSIEST).await?.into_iter().unzip();
    let tenants = staff.with_records(ids).await?.into_iter().zip(counts);
    let busiest = Vec::from_iter(tenants.map(|((id, record), used)| (id, record.map(|record| record.name), used)));
    Ok(visitor.show("usage.html", json!({ "charts": charts::of_days(&days), "days": days, "busiest": busiest })))
}

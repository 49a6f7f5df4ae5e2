//! The pages of the rejected queue.

use super::{
    PAGE,
    visitor::{Posted, Visitor, redirect},
};
use crate::{fault::Result, input::Fields};
use axum::response::Response;
use serde_json::json;
use tallyhook_core::text;
use tallyhook_ops::Disposal;

const SHOWN_BYTES: usize = 2 << 20;

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let staff = visitor.staff()?;
    if let Some(id) = query.text("id") {
        let (rejected, body) = staff.rejected_message(id).await?;
        let shown = text::printable_lines(&text::excerpt(&body, SHOWN_BYTES));
        let values = json!({ "rejected": rejected, "body": shown, "is_cut": body.len() > SHOWN_BYTES });
        return Ok(visitor.show("rejected_message.html", values));
    }
    let search = query.text("q").unwrap_or_default().trim();
    let rejections = staff.search_rejected(search, query.text("after"), PAGE).await?;
    Ok(visitor.show("rejected.html", json!({ "rejections": rejections, "done": query.number::<u64>("done")? })))
}

pub(super) async fn dispose(Posted(visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    let (id, disposal) = match (form.text("republish"), form.text("discard")) {
        (Some(id), _) => (id, Disposal::Republish),
        (None, id) => (id.unwrap_or("none"), Disposal::Discard),
    };
    let count = operator.dispose_of_rejected((id != "all").then(|| vec![id.into()]), disposal).await?;
    Ok(redirect(visitor.link("rejected"), &format!("?done={count}")))
}

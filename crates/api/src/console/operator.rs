//! The pages that only an operator sees.

use super::{
    charts,
    credential::Credential,
    page::{Audience, render},
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    Shared,
    fault::{Fault, Result},
    input::Fields,
    native::{DOCUMENT, views::Subscription},
};
use axum::{
    extract::State,
    http::{Extensions, HeaderMap, StatusCode},
    response::Response,
};
use serde_json::{Value, json};
use tallyhook_ops::{Disposal, Overview};

pub(super) const PAGE: usize = 50;

pub(super) async fn home(
    State(app): State<Shared>,
    headers: HeaderMap,
    extensions: Extensions,
    visitor: Result<Visitor>,
) -> Result<Response> {
    let visitor = match visitor {
        Err(Fault { status: StatusCode::UNAUTHORIZED, cause, .. })
            if !Credential::of(&headers, &extensions).is_customers() =>
        {
            return Ok(render(&app, Audience::default(), "signin.html", json!({ "cause": cause })));
        }
        other => other?,
    };
    if let Some(pass) = visitor.actor.pass() {
        return Ok(redirect(visitor.tenant_link(pass.tenant.as_str()), ""));
    }
    let Overview { samples, troubled, subscriptions } = visitor.staff()?.overview().await?;
    let troubled: Vec<_> = troubled.iter().map(Subscription::from).collect();
    Ok(visitor.show(
        "overview.html",
        json!({ "charts": charts::of(&samples), "troubled": troubled, "subscriptions": subscriptions }),
    ))
}

/// It needs no signing in. But it lists the admin's routes, so it is no part of the portal.
pub(super) async fn reference(State(app): State<Shared>, visitor: Result<Visitor>) -> Result<Response> {
    if let Ok(visitor) = &visitor {
        visitor.staff()?;
    }
    let values = json!({ "document": serde_json::from_str::<Value>(&DOCUMENT).unwrap_or_default() });
    Ok(render(&app, visitor.map(|visitor| visitor.audience()).unwrap_or_default(), "reference.html", values))
}

pub(super) async fn rejected(visitor: Visitor, query: Fields) -> Result<Response> {
    let (rejected, next) = visitor.staff()?.rejected(query.text("after"), PAGE).await?;
    let values = json!({ "rejected": rejected, "next": next, "after": query.text("after"), "done": query.number::<u64>("done")? });
    Ok(visitor.show("rejected.html", values))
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

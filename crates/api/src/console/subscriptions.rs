//! Pages that list, create, change, control and delete subscriptions.

use super::{
    form::{self, Values},
    operator::PAGE,
    session::{Posted, Visitor},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
    native::views::{Secrets, Subscription},
    ops::{Creation, Rotation},
};
use axum::response::{IntoResponse, Redirect, Response};
use serde_json::json;
use tallyhook_dialects::{Dialect, Sender};
use tallyhook_store::{Action, Stored};

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let after = query.number("after")?;
    let (found, next) = visitor.app.store.subscriptions(&visitor.tenant()?, after.unwrap_or(0), PAGE).await?;
    let subscriptions: Vec<_> = found.iter().map(Subscription::from).collect();
    let values = json!({ "subscriptions": subscriptions, "next": next, "after": after, "done": query.text("done") });
    Ok(visitor.show("subscriptions.html", values))
}

/// The form, with any fault that its owner can mend beside its field.
fn show_form(
    visitor: &Visitor,
    dialect: &dyn Dialect,
    stored: Option<&Stored>,
    values: Values,
    fault: Option<Fault>,
) -> Response {
    let profile = dialect.profile();
    let all: Vec<_> = tallyhook_dialects::ALL.iter().map(|one| (one.name(), one.profile().title)).collect();
    let page = json!({
        "subscription": stored.map(Subscription::from), "values": values, "dialects": all,
        "fault": fault.as_ref().map(|fault| json!({ "field": fault.field, "cause": fault.cause })),
        "dialect": {
            "name": dialect.name(), "title": profile.title, "options": profile.options, "can_batch": profile.can_batch,
            "retry": profile.retry, "timeout": profile.timeout,
        },
    });
    let page = visitor.show("form.html", page);
    match fault {
        Some(fault) => fault.dress(page),
        None => page,
    }
}

fn chosen_dialect(fields: &Fields) -> Result<&'static dyn Dialect> {
    Ok(tallyhook_dialects::find(fields.text("dialect").unwrap_or("standard"))?)
}

pub(super) async fn blank(visitor: Visitor, query: Fields) -> Result<Response> {
    visitor.tenant()?;
    let (dialect, profile) = chosen_dialect(&query).map(|dialect| (dialect, dialect.profile()))?;
    let mut values = form::values_of(&json!({ "batch": profile.batch, "on_exhausted": profile.on_exhausted }));
    values.remove("retry");
    Ok(show_form(&visitor, dialect, None, values, None))
}

pub(super) async fn create(Posted(visitor, fields): Posted) -> Result<Response> {
    let (tenant, dialect, values) = (visitor.tenant()?, chosen_dialect(&fields)?, form::posted(&fields));
    let created = async {
        visitor
            .app
            .create(&tenant, Creation { draft: form::draft(&values, dialect, &[])?, ..Creation::default() })
            .await
    };
    Ok(match created.await {
        Ok(stored) => Redirect::to(&format!("{}?done=created", visitor.subscription_link(&stored.subscription.id)))
            .into_response(),
        Err(fault) => show_form(&visitor, dialect, None, values, Some(fault)),
    })
}

pub(super) async fn edit(visitor: Visitor) -> Result<Response> {
    let stored = visitor.subscription().await?;
    let dialect = tallyhook_dialects::find(&stored.subscription.spec.dialect)?;
    Ok(show_form(&visitor, dialect, Some(&stored), form::values_of(&json!(Subscription::from(&stored))), None))
}

pub(super) async fn change(Posted(visitor, fields): Posted) -> Result<Response> {
    let (stored, values) = (visitor.subscription().await?, form::posted(&fields));
    let tallyhook_core::Subscription { tenant, id, spec, .. } = &stored.subscription;
    let dialect = tallyhook_dialects::find(&spec.dialect)?;
    let changed = async { visitor.app.change(tenant, id, form::draft(&values, dialect, &spec.topics)?).await };
    Ok(match changed.await {
        Ok(_) => visitor.go("?done=saved"),
        Err(fault) => show_form(&visitor, dialect, Some(&stored), values, Some(fault)),
    })
}

async fn control(visitor: &Visitor, action: Action) -> Result<()> {
    visitor.app.control(&visitor.tenant()?, visitor.path.get("id"), action).await.map(drop)
}

pub(super) async fn pause(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Pause).await.map(|()| visitor.go(""))
}

pub(super) async fn resume(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Resume).await.map(|()| visitor.go("?done=resumed"))
}

pub(super) async fn confirm(visitor: Visitor) -> Result<Response> {
    Ok(visitor.show("delete.html", json!({ "subscription": Subscription::from(&visitor.subscription().await?) })))
}

pub(super) async fn delete(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Delete).await?;
    Ok(Redirect::to(&format!("{}?done=deleted", visitor.tenant_link(visitor.path.get("tenant")))).into_response())
}

/// Secrets are in a page only after its visitor has asked for them.
async fn show_signing(visitor: &Visitor, stored: &Stored, revealed: bool, rotated: bool) -> Result<Response> {
    let (sender, subscription) = (Sender::new(&stored.subscription)?, &stored.subscription);
    let tenant = tallyhook_core::text::segment(subscription.tenant.as_str());
    let mut values = json!({
        "subscription": Subscription::from(stored), "secrets": revealed.then(|| Secrets::from(stored)), "rotated": rotated,
        "snippet": sender.snippet(), "can_overlap": sender.profile.can_overlap, "uses_secret": !sender.profile.needs_identity,
        "feed_url": format!("{}/v1/tenants/{tenant}/subscriptions/{}/events", visitor.app.config.public_url, subscription.id),
    });
    // One vendor signs with the tenant's API key, which must not outlive a portal link in a visitor's hands.
    if revealed && visitor.only.is_some() && visitor.app.signs_with_key(stored).await? {
        values["secrets"]["secret"] = "(the secret of the API key that made this subscription)".into();
    }
    Ok(visitor.show("signing.html", values))
}

pub(super) async fn signing(visitor: Visitor, query: Fields) -> Result<Response> {
    show_signing(&visitor, &visitor.subscription().await?, false, query.text("done").is_some()).await
}

pub(super) async fn reveal(Posted(visitor, _): Posted) -> Result<Response> {
    show_signing(&visitor, &visitor.subscription().await?, true, false).await
}

pub(super) async fn rotate(Posted(visitor, form): Posted) -> Result<Response> {
    let overlap =
        form.text("overlap").map(str::parse).transpose().map_err(|cause: String| Fault::invalid("overlap", cause))?;
    visitor.app.rotate(&visitor.tenant()?, visitor.path.get("id"), Rotation { overlap, ..Rotation::default() }).await?;
    // Not the page itself: reloading that would rotate again, and end the overlap.
    Ok(visitor.go("/secret?done=rotated"))
}

//! Pages that list, create, change, control and delete subscriptions.

use super::{
    catalog,
    form::{self, Values},
    operator::PAGE,
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
    ops::Creation,
};
use axum::response::Response;
use serde_json::json;
use tallyhook_dialects::Dialect;
use tallyhook_store::{Action, Stored};

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let after = query.number("after")?;
    let (found, next) = visitor.app.store.subscriptions(&visitor.tenant()?, after.unwrap_or(0), PAGE).await?;
    let subscriptions: Vec<_> = found.iter().map(|stored| visitor.view(stored)).collect();
    let values = json!({ "subscriptions": subscriptions, "next": next, "after": after, "done": query.text("done") });
    Ok(visitor.show("subscriptions.html", values))
}

/// The form, with any fault that its owner can mend beside its field.
async fn show_form(
    visitor: &Visitor,
    dialect: &dyn Dialect,
    stored: Option<&Stored>,
    mut values: Values,
    fault: Option<Fault>,
) -> Result<Response> {
    let (profile, types) = (dialect.profile(), visitor.app.catalog().await?);
    let offered: Vec<_> = visitor
        .app
        .config
        .portal
        .offered(visitor.pass.as_ref())
        .iter()
        .map(|one| (one.name(), one.profile().title))
        .collect();
    // Topics that the picker has are ticked there, and the rest stay in the box.
    let topics = values.remove("topics").unwrap_or_default();
    let (picked, typed): (Vec<_>, Vec<_>) =
        topics.lines().partition(|topic| types.iter().any(|one| one.name == *topic));
    values.insert("topics".into(), if picked.is_empty() && typed == ["*"] { String::new() } else { typed.join("\n") });
    let page = json!({
        "subscription": stored.map(|stored| visitor.view(stored)), "values": values, "dialects": offered, "picked": picked,
        "groups": catalog::grouped(types.iter().filter(|one| !one.deprecated || picked.contains(&one.name.as_str()))),
        "fault": fault.as_ref().map(|fault| json!({ "field": fault.field, "cause": fault.cause })),
        "dialect": {
            "name": dialect.name(), "title": profile.title, "options": profile.options, "can_batch": profile.can_batch,
            "retry": profile.retry, "timeout": profile.timeout,
        },
    });
    let page = visitor.show("form.html", page);
    Ok(match fault {
        Some(fault) => fault.dress(page),
        None => page,
    })
}

fn chosen_dialect(visitor: &Visitor, fields: &Fields) -> Result<&'static dyn Dialect> {
    let portal = &visitor.app.config.portal;
    let offered = portal.offered(visitor.pass.as_ref());
    let name = fields.text("dialect").or(offered.first().map(|usual| usual.name())).unwrap_or_default();
    if !portal.dialects.is_empty() && offered.iter().all(|one| one.name() != name) {
        return Err(Fault::forbidden("this format is not offered"));
    }
    Ok(tallyhook_dialects::find(name)?)
}

pub(super) async fn blank(visitor: Visitor, query: Fields) -> Result<Response> {
    visitor.tenant().and(visitor.require_change())?;
    let (dialect, profile) = chosen_dialect(&visitor, &query).map(|dialect| (dialect, dialect.profile()))?;
    let mut values = form::values_of(&json!({ "batch": profile.batch, "on_exhausted": profile.on_exhausted }));
    values.remove("retry");
    show_form(&visitor, dialect, None, values, None).await
}

pub(super) async fn create(Posted(visitor, fields): Posted) -> Result<Response> {
    let (tenant, dialect, values) = (visitor.tenant()?, chosen_dialect(&visitor, &fields)?, form::posted(&fields));
    let created = async {
        visitor
            .app
            .create(&tenant, Creation { draft: form::draft(&values, dialect, &[])?, ..Creation::default() })
            .await
    };
    match created.await {
        Ok(stored) => Ok(redirect(visitor.subscription_link(&stored.subscription.id), "?done=created")),
        Err(fault) => show_form(&visitor, dialect, None, values, Some(fault)).await,
    }
}

pub(super) async fn edit(visitor: Visitor) -> Result<Response> {
    let stored = visitor.subscription().await?;
    let dialect = tallyhook_dialects::find(&stored.subscription.spec.dialect)?;
    show_form(&visitor, dialect, Some(&stored), form::values_of(&json!(visitor.view(&stored))), None).await
}

pub(super) async fn change(Posted(visitor, fields): Posted) -> Result<Response> {
    let (stored, values) = (visitor.subscription().await?, form::posted(&fields));
    let tallyhook_core::Subscription { tenant, id, spec, .. } = &stored.subscription;
    let dialect = tallyhook_dialects::find(&spec.dialect)?;
    let changed = async { visitor.app.change(tenant, id, form::draft(&values, dialect, &spec.topics)?).await };
    match changed.await {
        Ok(_) => Ok(visitor.go("?done=saved")),
        Err(fault) => show_form(&visitor, dialect, Some(&stored), values, Some(fault)).await,
    }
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
    visitor.require_change()?;
    Ok(visitor.show("delete.html", json!({ "subscription": visitor.view(&visitor.subscription().await?) })))
}

pub(super) async fn delete(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Delete).await?;
    Ok(visitor.go_home("?done=deleted"))
}

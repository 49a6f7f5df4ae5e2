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
    native::views::Subscription,
};
use axum::response::Response;
use serde_json::json;
use tallyhook_dialects::Dialect;
use tallyhook_ops::{Action, Creation, Manage, Read, Steer, Visible};

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let after = query.number("after")?;
    let (found, next) = visitor.access::<Read>()?.subscriptions(after.unwrap_or(0), PAGE).await?;
    let subscriptions: Vec<_> = found.iter().map(Subscription::from).collect();
    let values = json!({ "subscriptions": subscriptions, "next": next, "after": after, "done": query.text("done") });
    Ok(visitor.show("subscriptions.html", values))
}

/// The form, with any fault that its owner can fix beside its field.
async fn show_form(
    visitor: &Visitor,
    dialect: &dyn Dialect,
    editing: Option<&Visible>,
    mut values: Values,
    fault: Option<Fault>,
) -> Result<Response> {
    let profile = dialect.profile();
    let types = visitor.actor.catalog()?.current().await?;
    let offered: Vec<_> = visitor
        .app
        .config
        .portal
        .offered(visitor.actor.pass())
        .iter()
        .map(|one| (one.name(), one.profile().title))
        .collect();
    // Topics that the picker has are ticked there, and the rest stay in the box.
    let topics = values.remove("topics").unwrap_or_default();
    let (picked, typed): (Vec<_>, Vec<_>) =
        topics.lines().partition(|topic| types.iter().any(|one| one.name == *topic));
    values.insert("topics".into(), if picked.is_empty() && typed == ["*"] { String::new() } else { typed.join("\n") });
    let page = json!({
        "subscription": editing.map(Subscription::from), "values": values, "dialects": offered, "picked": picked,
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
    let offered = portal.offered(visitor.actor.pass());
    let name = fields.text("dialect").or(offered.first().map(|usual| usual.name())).unwrap_or_default();
    if !portal.dialects.is_empty() && offered.iter().all(|one| one.name() != name) {
        return Err(Fault::forbidden("this format is not offered"));
    }
    Ok(tallyhook_dialects::find(name)?)
}

pub(super) async fn blank(visitor: Visitor, query: Fields) -> Result<Response> {
    visitor.access::<Manage>()?;
    let dialect = chosen_dialect(&visitor, &query)?;
    let profile = dialect.profile();
    let mut values = form::values_of(&json!({ "batch": profile.batch, "on_exhausted": profile.on_exhausted }));
    values.remove("retry");
    show_form(&visitor, dialect, None, values, None).await
}

pub(super) async fn create(Posted(visitor, fields): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    let dialect = chosen_dialect(&visitor, &fields)?;
    let values = form::posted(&fields);
    let created = async {
        let creation = Creation { draft: form::draft(&values, dialect, &[])?, ..Creation::default() };
        Ok(access.create(creation).await?)
    };
    match created.await {
        Ok(created) => Ok(redirect(visitor.subscription_link(&created.subscription.id), "?done=created")),
        Err(fault) => show_form(&visitor, dialect, None, values, Some(fault)).await,
    }
}

pub(super) async fn edit(visitor: Visitor) -> Result<Response> {
    let (_, editing) = visitor.subscription::<Read>().await?;
    let dialect = tallyhook_dialects::find(&editing.subscription.spec.dialect)?;
    show_form(&visitor, dialect, Some(&editing), form::values_of(&json!(Subscription::from(&editing))), None).await
}

pub(super) async fn change(Posted(visitor, fields): Posted) -> Result<Response> {
    let (access, editing) = visitor.subscription::<Manage>().await?;
    let values = form::posted(&fields);
    let tallyhook_core::Subscription { id, spec, .. } = &editing.subscription;
    let dialect = tallyhook_dialects::find(&spec.dialect)?;
    let changed = async {
        let draft = form::draft(&values, dialect, &spec.topics)?;
        // The form was opened before someone gave it a URL.
        if draft.url.is_none() && !spec.is_feed_only() {
            return Err(Fault::invalid("url", "has been set meanwhile, and cannot be taken away"));
        }
        Ok(access.change(id, draft).await?)
    };
    match changed.await {
        Ok(_) => Ok(visitor.go("?done=saved")),
        Err(fault) => show_form(&visitor, dialect, Some(&editing), values, Some(fault)).await,
    }
}

async fn control(visitor: &Visitor, action: Action) -> Result<()> {
    visitor.access::<Steer>()?.control(visitor.path.get("id"), action).await?;
    Ok(())
}

pub(super) async fn pause(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Pause).await.map(|()| visitor.go(""))
}

pub(super) async fn resume(Posted(visitor, _): Posted) -> Result<Response> {
    control(&visitor, Action::Resume).await.map(|()| visitor.go("?done=resumed"))
}

pub(super) async fn confirm(visitor: Visitor) -> Result<Response> {
    let (_, found) = visitor.subscription::<Manage>().await?;
    Ok(visitor.show("delete.html", json!({ "subscription": Subscription::from(&found) })))
}

pub(super) async fn delete(Posted(visitor, _): Posted) -> Result<Response> {
    visitor.access::<Manage>()?.delete(visitor.path.get("id")).await?;
    Ok(visitor.go_home("?done=deleted"))
}

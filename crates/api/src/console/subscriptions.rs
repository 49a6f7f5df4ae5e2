//! Pages that list, create, change, control and delete subscriptions.

use super::{
    PAGE, catalog, form,
    merge::{self, Values},
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
    native::views::Subscription,
};
use axum::response::Response;
use serde_json::{Value, json};
use tallyhook_core::topic;
use tallyhook_dialects::Dialect;
use tallyhook_ops::{Action, Creation, Manage, Read, Steer, Visible};

const MOST_TEST_TYPES: usize = 200;

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let (found, next) = visitor.access::<Read>()?.subscriptions(query.number("after")?.unwrap_or(0), PAGE).await?;
    let subscriptions: Vec<_> = found.iter().map(Subscription::from).collect();
    Ok(visitor.show("subscriptions.html", json!({ "subscriptions": subscriptions, "next": next })))
}

/// Shows one of a subscription's pages, under the head that they all share.
pub(super) async fn show(visitor: &Visitor, of: &Visible, template: &str, mut values: Value) -> Result<Response> {
    let access = visitor.access::<Read>()?;
    let mut names = access.catalog().names().await?;
    names.retain(|name| of.subscription.spec.topics.iter().any(|one| topic::matches(one, name)));
    names.truncate(MOST_TEST_TYPES);
    let types = access.catalog().find_all(&names).await?.into_iter();
    values["examples"] = types.filter(|one| !one.deprecated && !one.archived).map(|one| one.name).collect();
    values["subscription"] = json!(Subscription::with_warnings(&access, of).await);
    Ok(visitor.show(template, values))
}

fn values_of(of: &Visible) -> Values {
    form::values_of(&json!(Subscription::from(of)))
}

async fn show_form(
    visitor: &Visitor,
    dialect: &dyn Dialect,
    editing: Option<&Visible>,
    mut values: Values,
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
        "opened": editing.map(|of| merge::fingerprint(&values_of(of))), "values": values, "dialects": offered, "picked": picked,
        "groups": catalog::grouped(types.iter().filter(|one| !one.deprecated || picked.contains(&one.name.as_str()))),
        "dialect": {
            "name": dialect.name(), "title": profile.title, "options": profile.options, "can_batch": profile.can_batch,
            "retry": profile.retry, "timeout": profile.timeout,
        },
    });
    match editing {
        Some(of) => show(visitor, of, "form.html", page).await,
        None => Ok(visitor.show("form.html", page)),
    }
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
    show_form(&visitor, dialect, None, values).await
}

pub(super) async fn create(Posted(mut visitor, fields): Posted) -> Result<Response> {
    let access = visitor.access::<Manage>()?;
    let dialect = chosen_dialect(&visitor, &fields)?;
    let values = form::posted(&fields);
    let created = async {
        let creation = Creation { draft: form::draft(&values, dialect, &[])?, ..Creation::default() };
        Result::<_>::Ok(access.create(creation).await?)
    };
    match created.await {
        Ok(created) => Ok(redirect(visitor.subscription_link(&created.subscription.id), "?done=created")),
        Err(fault) => {
            visitor.refuse(fault)?;
            show_form(&visitor, dialect, None, values).await
        }
    }
}

pub(super) async fn edit(visitor: Visitor) -> Result<Response> {
    let (_, editing) = visitor.subscription::<Read>().await?;
    let dialect = tallyhook_dialects::find(&editing.subscription.spec.dialect)?;
    show_form(&visitor, dialect, Some(&editing), values_of(&editing)).await
}

pub(super) async fn change(Posted(mut visitor, fields): Posted) -> Result<Response> {
    let (access, editing) = visitor.subscription::<Manage>().await?;
    let (values, conflict) = merge::merge(&fields, form::posted(&fields), &values_of(&editing));
    let tallyhook_core::Subscription { id, spec, .. } = &editing.subscription;
    let dialect = tallyhook_dialects::find(&spec.dialect)?;
    let changed = async {
        conflict.map_or(Ok(()), Err)?;
        let draft = form::draft(&values, dialect, &spec.topics)?;
        // The form was opened before someone gave it a URL.
        if draft.url.is_none() && !spec.is_feed_only() {
            return Err(Fault::invalid("url", "has been set meanwhile, and cannot be taken away"));
        }
        Ok(access.change(id, draft).await?)
    };
    match changed.await {
        Ok(_) => Ok(visitor.go("?done=saved")),
        Err(fault) => {
            visitor.refuse(fault)?;
            show_form(&visitor, dialect, Some(&editing), values).await
        }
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
    show(&visitor, &found, "delete.html", json!({})).await
}

pub(super) async fn delete(Posted(visitor, _): Posted) -> Result<Response> {
    visitor.access::<Manage>()?.delete(visitor.path.get("id")).await?;
    Ok(visitor.go_home("?done=deleted"))
}

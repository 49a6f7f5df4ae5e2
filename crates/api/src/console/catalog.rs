//! The page that documents event types, where an operator can also declare them.

use super::{
    form::json_field,
    merge::{self, Values},
    visitor::{Posted, Visitor, redirect},
};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tallyhook_core::{catalog::EventType, json::indented};

fn view(one: &EventType) -> Value {
    json!({
        "name": one.name, "description": one.description, "deprecated": one.deprecated, "group": one.group,
        "example": one.examples().next().map(|example| indented(&example)),
        "schema": one.schema.as_ref().map(|schema| indented(schema.get())),
    })
}

/// By heading.
pub(super) fn grouped<'a>(types: impl IntoIterator<Item = &'a EventType>) -> Value {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for one in types {
        groups.entry(one.heading()).or_default().push(view(one));
    }
    json!(Vec::from_iter(groups))
}

fn values_of(one: &EventType) -> Values {
    let shown = view(one);
    let text = |name: &str| match &shown[name] {
        Value::Bool(true) => "true".into(),
        other => other.as_str().unwrap_or_default().to_owned(),
    };
    ["group", "description", "example", "schema", "deprecated"]
        .into_iter()
        .map(|name| (name.into(), text(name)))
        .collect()
}

/// `typed` is the form as it was refused.
async fn show(visitor: &Visitor, editing: Option<&str>, typed: Option<Values>) -> Result<Response> {
    let types = visitor.actor.catalog()?.current().await?;
    let editing = types.iter().find(|one| Some(&*one.name) == editing);
    let current = editing.map(values_of).unwrap_or_default();
    let values = json!({
        "groups": grouped(&types), "editing": editing.map(|one| &one.name), "opened": merge::fingerprint(&current),
        "values": typed.unwrap_or(current),
    });
    Ok(visitor.show("catalog.html", values))
}

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    show(&visitor, query.text("edit"), None).await
}

/// Whatever the form does not show, or has not changed, stays as it is.
fn edited(old: &EventType, values: &Values) -> Result<EventType> {
    let before = values_of(old);
    let mut new = EventType {
        description: values["description"].clone(),
        deprecated: !values["deprecated"].is_empty(),
        group: Some(values["group"].clone()).filter(|group| !group.is_empty()),
        ..old.clone()
    };
    if values["example"] != before["example"] {
        new.example = json_field(values, "example")?;
    }
    if values["schema"] != before["schema"] {
        new.schema = json_field(values, "schema")?;
        // It is the latest version's. Clearing it clears them all, since the form would then show none.
        new.schemas = new.schemas.zip(new.schema.clone()).and_then(|(mut versions, schema)| {
            *versions.iter_mut().max_by_key(|(version, _)| version.parse::<u64>().ok())?.1 = schema;
            Some(versions)
        });
    }
    Ok(new)
}

pub(super) async fn change(Posted(mut visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    if let Some(name) = form.text("delete") {
        operator.delete_event_type(name).await?;
        return Ok(redirect(visitor.link("event-types"), "?done=deleted"));
    }
    let editing = form.text("editing");
    let name = editing.or(form.text("name")).unwrap_or_default().trim();
    let blank = EventType::default();
    let current =
        values_of(&visitor.actor.catalog()?.find(name).await?.filter(|_| editing.is_some()).unwrap_or_default());
    let (values, conflict) = merge::merge(&form, merge::posted(&form, current.keys()), &current);
    let edit = |old: Option<&EventType>| match (old, editing, &conflict) {
        (Some(old), None, _) if old.archived => Err(Fault::conflict("is that of an archived type").on("name")),
        (Some(_), None, _) => Err(Fault::conflict("is taken. Change that type from the list below").on("name")),
        (_, Some(_), _) if old.is_none_or(|old| old.archived) => {
            Err(Fault::conflict("this type has been deleted meanwhile"))
        }
        (_, _, Some(conflict)) => Err(conflict.clone()),
        _ => edited(old.unwrap_or(&blank), &values),
    };
    if let Err(fault) = operator.edit_event_type(name, edit).await {
        visitor.refuse(fault)?;
        return show(&visitor, editing, Some(values)).await;
    }
    Ok(redirect(visitor.link("event-types"), "?done=saved"))
}

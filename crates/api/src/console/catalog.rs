//! The page that documents event types, where an operator can also declare them.

use super::visitor::{Posted, Visitor, redirect};
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::response::Response;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use tallyhook_core::{catalog::EventType, json::indented};
use tallyhook_ops::EventTypeSettings;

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

pub(super) async fn list(visitor: Visitor, query: Fields) -> Result<Response> {
    let types = visitor.actor.catalog()?.current().await?;
    let editing = types.iter().find(|one| Some(&*one.name) == query.text("edit")).map(view);
    Ok(visitor
        .show("catalog.html", json!({ "groups": grouped(&types), "editing": editing, "done": query.text("done") })))
}

fn json_field<T: serde::de::DeserializeOwned>(form: &Fields, name: &str) -> Result<Option<T>> {
    let parsed = form.text(name).filter(|text| !text.trim().is_empty()).map(serde_json::from_str);
    parsed.transpose().map_err(|why| Fault::invalid(name, format!("is not JSON: {why}")))
}

pub(super) async fn change(Posted(visitor, form): Posted) -> Result<Response> {
    let operator = visitor.operator()?;
    if let Some(name) = form.text("delete") {
        operator.delete_event_type(name).await?;
        return Ok(redirect(visitor.link("event-types"), "?done=deleted"));
    }
    let settings = EventTypeSettings {
        description: form.text("description").unwrap_or_default().replace("\r\n", "\n"),
        example: json_field(&form, "example")?,
        schema: json_field(&form, "schema")?,
        schemas: None,
        archived: None,
        deprecated: Some(form.text("deprecated").is_some()),
        group: form.text("group").map(String::from),
    };
    operator.put_event_type(form.text("name").unwrap_or_default().trim(), settings).await?;
    Ok(redirect(visitor.link("event-types"), "?done=saved"))
}

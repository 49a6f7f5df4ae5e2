//! Event types, which are the catalog's.

use super::{
    applications::saved,
    body::Body,
    paging::{Page, Paging},
    request::{Call, Unsupported, check_name, required},
};
use crate::fault::{Fault, Result};
use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tallyhook_core::{
    catalog::{EventType, Schemas},
    draft::{Field, given},
    limits,
};
use tallyhook_ops::{Manage, Operator, Read};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct EventTypeBody {
    name: Option<String>,
    description: Option<String>,
    archived: Option<bool>,
    deprecated: Option<bool>,
    #[serde(deserialize_with = "given")]
    schemas: Field<Schemas>,
    #[serde(deserialize_with = "given")]
    group_name: Field<String>,
    feature_flag: Unsupported,
    feature_flags: Unsupported,
}

impl EventTypeBody {
    /// What is left out stays as it is.
    fn patched(&self, mut one: EventType) -> Result<EventType> {
        self.feature_flag.refuse("featureFlag", "").and(self.feature_flags.refuse("featureFlags", ""))?;
        if self.name.as_ref().is_some_and(|name| *name != one.name) {
            return Err(Fault::invalid("name", "cannot be changed"));
        }
        if let Some(schemas) = self.schemas.clone() {
            let latest = schemas.iter().flatten().max_by_key(|(version, _)| version.parse::<u64>().ok());
            one.schema = latest.map(|(_, schema)| schema.clone());
            one.schemas = schemas.filter(|all| !all.keys().eq(["1"]));
        }
        one.description = self.description.clone().unwrap_or(one.description);
        one.group = self.group_name.clone().unwrap_or(one.group);
        one.archived = self.archived.unwrap_or(one.archived);
        one.deprecated = self.deprecated.unwrap_or(one.deprecated);
        Ok(one)
    }

    fn whole(&self, name: &str) -> Result<EventType> {
        check_name("name", name)?;
        self.patched(EventType {
            name: name.into(),
            description: required("description", self.description.clone())?,
            ..EventType::default()
        })
    }
}

/// Its schemas keep their spelling.
#[derive(Serialize)]
pub(super) struct View {
    #[serde(flatten)]
    fields: Value,
    schemas: Option<Schemas>,
}

fn view(one: &EventType, with_schemas: bool) -> View {
    let schemas = one.schemas.clone().or_else(|| Some([("1".into(), one.schema.clone()?)].into()));
    let fields = json!({
        "name": one.name, "description": one.description, "archived": one.archived, "deprecated": one.deprecated,
        "groupName": one.group, "createdAt": one.created_at, "updatedAt": one.updated_at,
    });
    View { fields, schemas: schemas.filter(|_| with_schemas) }
}

pub(super) async fn list(call: Call<Read>) -> Result<Page<View>> {
    call.query.only(&["limit", "iterator", "order", "include_archived", "with_content"])?;
    let with_archived = call.query.flag("include_archived", false)?;
    let with_schemas = call.query.flag("with_content", false)?;
    let paging = Paging::read(&call.query, false)?;
    let (all, _) = call.actor.catalog()?.page(None, limits::EVENT_TYPES).await?;
    Ok(paging.cut(
        all.iter()
            .filter(|one| with_archived || !one.archived)
            .map(|one| (one.name.clone(), view(one, with_schemas)))
            .collect(),
    ))
}

/// One that is archived comes back.
pub(super) async fn create(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<View>)> {
    let operator = call.operator()?;
    let given: EventTypeBody = body.json()?;
    let name = required("name", given.name.as_deref())?;
    let fresh = |old: Option<&EventType>| match old {
        Some(old) if !old.archived => Err(Fault::conflict("is that of an event type already").on("name")),
        _ => given.whole(name),
    };
    Ok(saved(view(&operator.edit_event_type(name, fresh).await?.0, true), true))
}

pub(super) async fn read(call: Call<Read>) -> Result<Json<View>> {
    Ok(Json(view(&call.actor.catalog()?.get(call.path.get("name")).await?, true)))
}

pub(super) async fn put(call: Call<Manage>, body: Body) -> Result<(StatusCode, Json<View>)> {
    let operator = call.operator()?;
    let given: EventTypeBody = body.json()?;
    let name = call.path.get("name");
    // This API does not show a type's own example, so its caller cannot have meant to drop it.
    let replaced = |old: Option<&EventType>| -> Result<EventType> {
        Ok(EventType { example: old.and_then(|old| old.example.clone()), ..given.whole(name)? })
    };
    let (one, is_new) = operator.edit_event_type(name, replaced).await?;
    Ok(saved(view(&one, true), is_new))
}

async fn change(operator: &Operator, name: &str, given: EventTypeBody) -> Result<EventType> {
    let changed = |old: Option<&EventType>| given.patched(old.cloned().ok_or_else(|| Fault::not_found("event type"))?);
    Ok(operator.edit_event_type(name, changed).await?.0)
}

pub(super) async fn patch(call: Call<Manage>, body: Body) -> Result<Json<View>> {
    let operator = call.operator()?;
    Ok(Json(view(&change(&operator, call.path.get("name"), body.json()?).await?, true)))
}

pub(super) async fn delete(call: Call<Manage>) -> Result<StatusCode> {
    let operator = call.operator()?;
    let name = call.path.get("name");
    call.query.only(&["expunge"])?;
    if call.query.flag("expunge", false)? {
        operator.delete_event_type(name).await?;
    } else {
        change(&operator, name, EventTypeBody { archived: Some(true), ..EventTypeBody::default() }).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

//! The catalog of event types. It documents them, and blocks no event.

use crate::{
    Invalid, Timestamp, event,
    json::{self, Members},
    limits, topic,
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// By version.
pub type Schemas = BTreeMap<String, Box<RawValue>>;

/// Stored as JSON: a new field needs a default.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct EventType {
    pub name: String,
    pub description: String,
    /// A payload, which test events of this type carry.
    #[schema(value_type = Option<Value>)]
    pub example: Option<Box<RawValue>>,
    /// A JSON Schema, for people and tools. Payloads are not checked against it.
    #[schema(value_type = Option<Object>)]
    pub schema: Option<Box<RawValue>>,
    pub deprecated: bool,
    /// It is no longer offered.
    pub archived: bool,
    /// The heading that it is listed under. Without one, the first word of its name.
    pub group: Option<String>,
    /// Every version of its schema, if it was given several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub schemas: Option<Schemas>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl EventType {
    /// A schema is kept as it is spelled, since its examples are sent, but its white space need not count against it.
    pub fn compacted(mut self) -> Self {
        let versions = self.schemas.iter_mut().flat_map(Schemas::values_mut);
        self.schema.iter_mut().chain(versions).for_each(|schema| *schema = json::compact(schema));
        self
    }

    pub fn check(&self) -> Result<(), Invalid> {
        event::check_name(&self.name, event::Cause::Type).map_err(|fault| Invalid::new("name", fault.detail))?;
        Invalid::unless(
            topic::is_exact(&self.name) && topic::correction(&self.name).is_none(),
            "name",
            "must be one event type, with no wildcard",
        )?;
        let is_schema = self.schema.as_ref().is_none_or(|schema| schema.get().starts_with(['{', 't', 'f']));
        Invalid::unless(is_schema, "schema", "must be a JSON object")?;
        let bytes = serde_json::to_vec(self).map_or(0, |all| all.len());
        let most = limits::EVENT_TYPE_BYTES;
        Invalid::unless(bytes <= most, "body", format!("may have up to {most} bytes"))
    }

    pub fn heading(&self) -> &str {
        self.group.as_deref().or(self.name.split(['.', ':', '/']).next()).unwrap_or_default()
    }

    /// Its own example, and then its schema's, as JSON.
    pub fn examples(&self) -> impl Iterator<Item = String> {
        let listed = self.schema.as_ref().and_then(|schema| Members::of(schema.get())?.get("examples"));
        let listed: Vec<&RawValue> = listed.and_then(|list| serde_json::from_str(list).ok()).unwrap_or_default();
        self.example.as_deref().into_iter().chain(listed).map(|one| one.get().to_owned())
    }
}

/// The topics that match none of these types. Without a catalog, none is in doubt.
pub fn unknown_topics<'a>(topics: &'a [String], types: &[String]) -> Vec<&'a str> {
    let is_unknown = |one: &&String| !types.is_empty() && !types.iter().any(|name| topic::matches(one, name));
    topics.iter().filter(is_unknown).map(String::as_str).collect()
}

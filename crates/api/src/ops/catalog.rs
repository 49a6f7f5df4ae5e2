//! The catalog of event types.

use super::paged;
use crate::{
    App, audit,
    fault::{Fault, Result},
};
use serde_json::{Value, value::RawValue};
use tallyhook_core::{
    Subscription, TenantId, Timestamp,
    catalog::{self, EventType},
    limits,
};

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct EventTypeSettings {
    /// What it means, and when it is sent.
    pub description: String,
    /// A payload, which test events of this type carry.
    #[schema(value_type = Option<Value>)]
    pub example: Option<Box<RawValue>>,
    /// A JSON Schema, for people and tools. Payloads are not checked against it.
    #[schema(value_type = Option<Object>)]
    pub schema: Option<Value>,
    /// It is marked so, and offered only to subscriptions that have it already.
    pub deprecated: Option<bool>,
    /// The heading to list it under. Without one, the first word of its name.
    pub group: Option<String>,
}

impl App {
    /// By name, with the next page's cursor.
    pub async fn event_types(&self, after: Option<&str>, limit: usize) -> Result<(Vec<EventType>, Option<String>)> {
        let (names, next) =
            paged(self.store.handles::<EventType>(after, false, limit + 1).await?, limit, String::clone);
        Ok((self.store.records(&names).await?.into_iter().map(|found| found.record).collect(), next))
    }

    /// All that are not archived.
    pub async fn catalog(&self) -> Result<Vec<EventType>> {
        Ok(self.event_types(None, limits::EVENT_TYPES).await?.0.into_iter().filter(|one| !one.archived).collect())
    }

    pub async fn event_type_names(&self) -> Result<Vec<String>> {
        Ok(self.store.handles::<EventType>(None, false, limits::EVENT_TYPES).await?)
    }

    pub async fn find_event_type(&self, name: &str) -> Result<Option<EventType>> {
        Ok(self.store.record(name).await?.map(|found| found.record))
    }

    pub async fn event_type(&self, name: &str) -> Result<EventType> {
        self.find_event_type(name).await?.ok_or_else(|| Fault::not_found("event type"))
    }

    /// `edit` is given the present one, if there is one. Also returns whether it is new.
    pub async fn edit_event_type(
        &self,
        name: &str,
        edit: impl Fn(Option<&EventType>) -> Result<EventType>,
    ) -> Result<(EventType, bool)> {
        let stamped = |old: Option<&EventType>| {
            let now = Timestamp::now();
            let new = EventType {
                name: name.into(),
                created_at: old.map_or(now, |old| old.created_at),
                updated_at: now,
                ..edit(old)?
            };
            new.check()?;
            Ok(new)
        };
        let saved = self.put(name, stamped).await?;
        audit::record("event_type.saved", None, name);
        Ok(saved)
    }

    pub async fn put_event_type(&self, name: &str, settings: EventTypeSettings) -> Result<EventType> {
        let EventTypeSettings { description, example, schema, deprecated, group } = settings;
        let new = EventType {
            description,
            example,
            schema,
            deprecated: deprecated.unwrap_or_default(),
            group,
            ..EventType::default()
        };
        Ok(self.edit_event_type(name, |_| Ok(new.clone())).await?.0)
    }

    pub async fn delete_event_type(&self, name: &str) -> Result<()> {
        if !self.remove::<EventType>(name).await? {
            return Err(Fault::not_found("event type"));
        }
        audit::record("event_type.deleted", None, name);
        Ok(())
    }

    /// Advice only, so there is none if the catalog cannot be read.
    pub async fn topic_warnings(&self, subscription: &Subscription) -> Vec<String> {
        if subscription.tenant == TenantId::system() {
            return Vec::new();
        }
        let names = self.event_type_names().await.unwrap_or_default();
        let unknown = catalog::unknown_topics(&subscription.spec.topics, &names);
        unknown.into_iter().map(|topic| format!("{topic} matches no known event type")).collect()
    }
}

//! The catalog of event types.

use crate::{Access, Actor, Backend, Error, Look, Operator, Result, paged};
use serde_json::value::RawValue;
use tallyhook_core::{
    Subscription, TenantId, Timestamp,
    audit::changed_fields,
    catalog::{self, EventType},
    limits,
    tenant::Scope,
};

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EventTypeSettings {
    /// What it means, and when it is sent.
    pub description: String,
    /// A payload, which test events of this type carry.
    #[schema(value_type = Option<Value>)]
    pub example: Option<Box<RawValue>>,
    /// A JSON Schema, for people and tools. Payloads are not checked against it.
    #[schema(value_type = Option<Object>)]
    pub schema: Option<Box<RawValue>>,
    /// Every version of its schema, if it has several.
    #[schema(value_type = Option<Object>)]
    pub schemas: Option<catalog::Schemas>,
    /// It is no longer offered.
    pub archived: Option<bool>,
    /// It is marked so, and offered only to subscriptions that have it already.
    pub deprecated: Option<bool>,
    /// The heading to list it under. Without one, the first word of its name.
    pub group: Option<String>,
}

/// The right to read the catalog, which is no one tenant's.
pub struct Catalog<'a> {
    backend: &'a Backend,
}

impl Actor {
    pub fn catalog(&self) -> Result<Catalog<'_>> {
        self.require(Scope::Read)?;
        Ok(Catalog { backend: &self.backend })
    }
}

impl<R: Look> Access<R> {
    pub fn catalog(&self) -> Catalog<'_> {
        Catalog { backend: self.backend() }
    }
}

impl Catalog<'_> {
    /// By name, with the next page's cursor.
    pub async fn page(&self, after: Option<&str>, limit: usize) -> Result<(Vec<EventType>, Option<String>)> {
        let names = self.backend.store.handles::<EventType>(after, false, limit + 1).await?;
        let (names, next) = paged(names, limit, String::clone);
        Ok((self.find_all(&names).await?, next))
    }

    /// All that are not archived.
    pub async fn current(&self) -> Result<Vec<EventType>> {
        let (all, _) = self.page(None, limits::EVENT_TYPES).await?;
        Ok(all.into_iter().filter(|one| !one.archived).collect())
    }

    pub async fn names(&self) -> Result<Vec<String>> {
        Ok(self.backend.store.handles::<EventType>(None, false, limits::EVENT_TYPES).await?)
    }

    /// Those that there are.
    pub async fn find_all(&self, names: &[String]) -> Result<Vec<EventType>> {
        Ok(self.backend.store.records(names).await?.into_iter().map(|found| found.record).collect())
    }

    pub async fn find(&self, name: &str) -> Result<Option<EventType>> {
        Ok(self.find_all(&[name.into()]).await?.pop())
    }

    pub async fn get(&self, name: &str) -> Result<EventType> {
        self.find(name).await?.ok_or_else(|| Error::not_found("event type"))
    }

    /// Advice only, so there is none if the catalog cannot be read.
    pub async fn topic_warnings(&self, subscription: &Subscription) -> Vec<String> {
        if subscription.tenant == TenantId::system() {
            return Vec::new();
        }
        let names = self.names().await.unwrap_or_default();
        let unknown = catalog::unknown_topics(&subscription.spec.topics, &names);
        unknown.into_iter().map(|topic| format!("{topic} matches no known event type")).collect()
    }
}

impl Operator {
    /// `edit` is given the present one, if there is one. Also returns whether it is new.
    pub async fn edit_event_type<E: From<Error>>(
        &self,
        name: &str,
        edit: impl Fn(Option<&EventType>) -> Result<EventType, E>,
    ) -> Result<(EventType, bool), E> {
        let stamped = |old: Option<&EventType>| -> Result<EventType, E> {
            let now = Timestamp::now();
            let created_at = old.map_or(now, |old| old.created_at);
            let new = EventType { name: name.into(), created_at, updated_at: now, ..edit(old)? }.compacted();
            new.check().map_err(Error::from)?;
            Ok(new)
        };
        let (saved, old) = self.backend().put(name, stamped).await?;
        let is_new = old.is_none();
        let fields = changed_fields(&old.unwrap_or_default(), &saved);
        self.actor().audit_change("event_type.saved", None, name, fields).await;
        Ok((saved, is_new))
    }

    pub async fn put_event_type(&self, name: &str, settings: EventTypeSettings) -> Result<EventType> {
        let EventTypeSettings { description, example, schema, schemas, archived, deprecated, group } = settings;
        let archived = archived.unwrap_or_default();
        let deprecated = deprecated.unwrap_or_default();
        let new =
            EventType { description, example, schema, schemas, archived, deprecated, group, ..EventType::default() };
        let (saved, _) = self.edit_event_type::<Error>(name, |_| Ok(new.clone())).await?;
        Ok(saved)
    }

    pub async fn delete_event_type(&self, name: &str) -> Result<()> {
        if !self.backend().remove::<EventType>(name).await? {
            return Err(Error::not_found("event type"));
        }
        self.actor().audit("event_type.deleted", None, name).await;
        Ok(())
    }
}

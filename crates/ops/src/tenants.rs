//! Tenants, and what is said about them.

use crate::{Access, Actor, Backend, Error, Operator, Read, Result, Staff, alert_email::with_address, paged};
use futures_util::future::try_join_all;
use std::collections::BTreeMap;
use tallyhook_core::{
    TenantId, Timestamp,
    audit::changed_fields,
    draft::{Field, given},
    event::Fence,
    tenant::Tenant,
};
use tallyhook_store::Record;

#[derive(Default, serde::Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenantSettings {
    /// For people: its id unless given.
    pub name: Option<String>,
    /// Texts of your own, up to 4,096 bytes in all.
    pub metadata: Option<BTreeMap<String, String>>,
    /// Where it is told of its endpoints' outages. Left out, it stays as it is; null removes it.
    #[serde(deserialize_with = "given")]
    #[schema(value_type = Option<String>)]
    pub alert_email: Field<String>,
}

fn is_alias_of(other: &TenantId) -> Error {
    Error::conflict(format!("is another name of the tenant {other}")).on("tenant")
}

impl Backend {
    /// For whatever would make a tenant of this name, which would then take the events that are meant for another.
    pub(crate) async fn refuse_alias(&self, name: &TenantId) -> Result<()> {
        match self.store.alias_of(name).await? {
            Some(id) => Err(is_alias_of(&id)),
            None => Ok(()),
        }
    }

    /// `before` are the aliases that it has already.
    pub(crate) async fn refuse_taken_names(&self, tenant: &Tenant, before: &[TenantId]) -> Result<()> {
        for name in tenant.aliases().iter().filter(|name| !before.contains(name)) {
            if self.store.has_tenant(name).await? {
                return Err(Error::conflict("is the name of another tenant").on("uid"));
            }
        }
        let holders = self.store.records::<Tenant>(&tenant.handles()).await?;
        match holders.into_iter().find(|holder| holder.record.id != tenant.id) {
            Some(other) if other.record.answers_to(tenant.id.as_str()) => Err(is_alias_of(&other.record.id)),
            Some(_) => Err(Error::conflict("is, or was, the name of another tenant").on("uid")),
            None => Ok(()),
        }
    }

    /// Keeps the messages that are queued under a name from whoever takes it next.
    async fn give_up_name(&self, name: &TenantId) -> Result<()> {
        let queues = self.publisher.queues();
        let send = async |priority| {
            let fence = Fence::new(name.clone());
            let lines = Vec::from_iter(queues.iter().map(|queue| Fence::line(*queue, priority)));
            self.store.set_fence(&fence, &lines).await?;
            // The publisher logs a failure, and a producer that misses the fence sends it again.
            let _ = self.publisher.fence(&fence, &queues, priority).await;
            Ok(())
        };
        try_join_all(Fence::PRIORITIES.map(send)).await.map(drop)
    }

    async fn end_alias(&self, name: &TenantId, of: &TenantId) -> Result<()> {
        self.store.set_alias(name, of, false).await?;
        self.give_up_name(name).await
    }

    pub(crate) async fn tenant_record(&self, id: &TenantId) -> Result<Option<Tenant>> {
        // A record is also found by its other names.
        Ok(self.store.record::<Tenant>(id.as_str()).await?.map(|found| found.record).filter(|tenant| tenant.id == *id))
    }
}

impl Access<Read> {
    /// When a tenant of this name was last deleted. It is 0 if none was lately.
    pub async fn deleted_at(&self) -> Result<Timestamp> {
        Ok(self.backend().store.tenant_deleted_at(self.tenant()).await?)
    }

    /// For a tenant that has no record, what one would say.
    pub async fn details(&self) -> Result<Tenant> {
        if let Some(record) = self.backend().tenant_record(self.tenant()).await? {
            return Ok(record);
        }
        if !self.backend().store.has_tenant(self.tenant()).await? {
            return Err(Error::not_found("tenant"));
        }
        Ok(Tenant::unrecorded(self.tenant().clone()))
    }
}

impl Staff {
    /// By id, each with its record if it has one, and the next page's cursor.
    pub async fn tenants(
        &self,
        after: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<(String, Option<Tenant>)>, Option<String>)> {
        let store = &self.backend().store;
        let (ids, next) = paged(store.tenants(after.unwrap_or_default(), limit + 1).await?, limit, String::clone);
        Ok((self.with_records(ids).await?, next))
    }

    /// Up to `limit` whose id, name or uid holds `text`. One that has it as its id or uid comes first.
    pub async fn search_tenants(&self, text: &str, limit: usize) -> Result<Vec<(String, Option<Tenant>)>> {
        let store = &self.backend().store;
        let mut ids = Vec::new();
        if let Ok(name) = TenantId::parse(text) {
            let exact = if store.has_tenant(&name).await? { Some(name) } else { store.alias_of(&name).await? };
            ids.extend(exact.map(|id| id.to_string()));
        }
        let mut found = store.search_tenants(text, limit).await?;
        found.retain(|id| !ids.contains(id));
        ids.extend(found);
        ids.truncate(limit);
        self.with_records(ids).await
    }

    pub async fn with_records(&self, ids: Vec<String>) -> Result<Vec<(String, Option<Tenant>)>> {
        let found = self.backend().store.records::<Tenant>(&ids).await?.into_iter();
        let records: BTreeMap<_, _> = found.map(|one| (one.record.id.to_string(), one.record)).collect();
        Ok(ids.into_iter().map(|id| (id.clone(), records.get(&id).cloned())).collect())
    }
}

impl Actor {
    /// `edit` is given the present record, if there is one.
    pub(crate) async fn edit_tenant(
        &self,
        id: &TenantId,
        edit: impl Fn(Option<&Tenant>) -> Result<Tenant>,
    ) -> Result<Tenant> {
        self.save_tenant(id, |old| Ok(Tenant { updated_at: Timestamp::now(), ..edit(old)? })).await
    }

    /// The same, with the times as `edit` gives them.
    pub(crate) async fn save_tenant(
        &self,
        id: &TenantId,
        edit: impl Fn(Option<&Tenant>) -> Result<Tenant>,
    ) -> Result<Tenant> {
        let checked = |old: Option<&Tenant>| {
            if let Some(other) = old.filter(|old| old.id != *id) {
                return Err(is_alias_of(&other.id));
            }
            let new = edit(old)?;
            new.check()?;
            Ok(new)
        };
        let backend = &self.backend;
        let present = backend.tenant_record(id).await?;
        let before = present.as_ref().map(Tenant::aliases).unwrap_or_default();
        backend.refuse_taken_names(&checked(present.as_ref())?, &before).await?;
        let (saved, old) = backend.put(id.as_str(), checked).await?;
        // The tenant learns its names first, so that none of them brings an event that it does not wait for.
        backend.store.declare_tenant(&saved).await?;
        let now = saved.aliases();
        for name in before.iter().filter(|name| !now.contains(name)) {
            backend.end_alias(name, id).await?;
        }
        for name in &now {
            backend.store.set_alias(name, id, true).await?;
        }
        let fields = changed_fields(&old.unwrap_or_else(|| Tenant::unrecorded(id.clone())), &saved);
        self.audit_change("tenant.saved", Some(id), id.as_str(), fields).await;
        Ok(saved)
    }
}

impl Operator {
    pub async fn put_tenant(&self, id: &TenantId, settings: TenantSettings) -> Result<Tenant> {
        let TenantSettings { name, metadata, alert_email } = settings;
        let name = name.unwrap_or_else(|| id.to_string());
        let metadata = metadata.unwrap_or_default();
        let edit = |old: Option<&Tenant>| {
            let old = old.cloned().unwrap_or_else(|| Tenant::new(id.clone()));
            let new = Tenant { name: name.clone(), metadata: metadata.clone(), ..old };
            Ok(match alert_email.clone().filter(|email| *email != new.alert_email) {
                Some(email) => with_address(new, email),
                None => new,
            })
        };
        self.actor().edit_tenant(id, edit).await
    }

    /// The record goes last, so that a deletion that was cut off can be asked for again.
    pub async fn delete_tenant(&self, id: &TenantId) -> Result<()> {
        let backend = self.backend();
        let record = backend.tenant_record(id).await?;
        // One with only a portal link is not listed, and that link must end too.
        let existed = record.is_some() || backend.store.has_tenant(id).await?;
        if existed {
            let names = Vec::from_iter(record.iter().flat_map(Tenant::aliases).chain([id.clone()]));
            backend.discard_rejected_of(&names).await?;
        }
        let has_left_usage = !existed && backend.has_usage(id).await;
        backend.store.delete_tenant(id).await?;
        if existed {
            backend.give_up_name(id).await?;
        }
        if let Some(record) = record {
            for name in record.aliases() {
                backend.end_alias(&name, id).await?;
            }
            backend.remove::<Tenant>(id.as_str()).await?;
        }
        self.actor().audit("tenant.deleted", Some(id), id.as_str()).await;
        if existed || has_left_usage { Ok(()) } else { Err(Error::not_found("tenant")) }
    }
}

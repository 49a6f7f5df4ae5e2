//! Tenants, and what is said about them.

use super::paged;
use crate::{
    App, audit,
    fault::{Fault, Result},
};
use std::collections::BTreeMap;
use tallyhook_core::{TenantId, tenant::Tenant};

#[derive(Default, serde::Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TenantSettings {
    /// For people: its id unless given.
    pub name: Option<String>,
    /// Texts of your own, up to 4,096 bytes in all.
    pub metadata: Option<BTreeMap<String, String>>,
}

fn is_alias_of(other: &TenantId) -> Fault {
    Fault::conflict(format!("is another name of the tenant {other}")).on("tenant")
}

impl App {
    /// For whatever would make a tenant of this name, which would then take the events that are meant for another.
    pub async fn refuse_alias(&self, name: &TenantId) -> Result<()> {
        match self.store.alias_of(name).await? {
            Some(id) => Err(is_alias_of(&id)),
            None => Ok(()),
        }
    }

    /// By id, each with its record if it has one, and the next page's cursor.
    pub async fn tenants(
        &self,
        after: Option<&str>,
        limit: usize,
    ) -> Result<(Vec<(String, Option<Tenant>)>, Option<String>)> {
        let (ids, next) = paged(self.store.tenants(after.unwrap_or_default(), limit + 1).await?, limit, String::clone);
        let found = self.store.records::<Tenant>(&ids).await?.into_iter();
        let mut records: BTreeMap<_, _> = found.map(|one| (one.record.id.to_string(), one.record)).collect();
        Ok((ids.into_iter().map(|id| (id.clone(), records.remove(&id))).collect(), next))
    }

    pub async fn tenant_record(&self, id: &TenantId) -> Result<Option<Tenant>> {
        // A record is also found by its other names.
        Ok(self.store.record::<Tenant>(id.as_str()).await?.map(|found| found.record).filter(|tenant| tenant.id == *id))
    }

    /// `edit` is given the present record, if there is one. Also returns whether it is new.
    pub async fn edit_tenant(
        &self,
        id: &TenantId,
        edit: impl Fn(Option<&Tenant>) -> Result<Tenant>,
    ) -> Result<(Tenant, bool)> {
        let checked = |old: Option<&Tenant>| {
            if let Some(other) = old.filter(|old| old.id != *id) {
                return Err(is_alias_of(&other.id));
            }
            let new = Tenant { updated_at: tallyhook_core::Timestamp::now(), ..edit(old)? };
            new.check()?;
            Ok(new)
        };
        let present = self.tenant_record(id).await?;
        let before = present.as_ref().map(Tenant::aliases).unwrap_or_default();
        for name in checked(present.as_ref())?.aliases().iter().filter(|name| !before.contains(name)) {
            if self.store.has_tenant(name).await? {
                return Err(Fault::conflict("is the name of another tenant").on("uid"));
            }
        }
        let saved = self.put(id.as_str(), checked).await?;
        let now = saved.0.aliases();
        for name in before.iter().filter(|name| !now.contains(name)).chain(&now) {
            self.store.set_alias(name, now.contains(name).then_some(id)).await?;
        }
        self.store.declare_tenant(id).await?;
        self.recent_tenants.clear();
        audit::record("tenant.saved", Some(id), id.as_str());
        Ok(saved)
    }

    pub async fn put_tenant(&self, id: &TenantId, TenantSettings { name, metadata }: TenantSettings) -> Result<Tenant> {
        let (name, metadata) = (name.unwrap_or_else(|| id.to_string()), metadata.unwrap_or_default());
        let edit = |old: Option<&Tenant>| {
            Ok(Tenant {
                name: name.clone(),
                metadata: metadata.clone(),
                ..old.cloned().unwrap_or_else(|| Tenant::new(id.clone()))
            })
        };
        Ok(self.edit_tenant(id, edit).await?.0)
    }

    /// The record goes last, so that a deletion that was cut off can be asked for again.
    pub async fn delete_tenant(&self, id: &TenantId) -> Result<()> {
        let record = self.tenant_record(id).await?;
        // One with only a portal link is not listed, and that link must end too.
        let existed = record.is_some() || self.store.has_tenant(id).await?;
        self.store.delete_tenant(id).await?;
        if let Some(record) = record {
            for name in record.aliases() {
                self.store.set_alias(&name, None).await?;
            }
            self.remove::<Tenant>(id.as_str()).await?;
        }
        self.recent_tenants.clear();
        audit::record("tenant.deleted", Some(id), id.as_str());
        if existed { Ok(()) } else { Err(Fault::not_found("tenant")) }
    }
}

//! Tenants as Svix's programs know them: applications, each with an id and perhaps a uid that its owner chose.

use crate::{Actor, Error, Operator, Result, Staff};
use tallyhook_core::{
    TenantId,
    draft::Field,
    ksuid,
    tenant::{Metadata, Tenant, check_uid, uid_handle},
};
use tallyhook_history::EventQuery;

/// What is left out stays as it is.
#[derive(Clone, Default)]
pub struct ApplicationChange {
    pub name: Option<String>,
    pub uid: Field<String>,
    pub metadata: Field<Metadata>,
}

impl ApplicationChange {
    fn applied_to(&self, mut tenant: Tenant) -> Tenant {
        tenant.name = self.name.clone().unwrap_or(tenant.name);
        tenant.uid = self.uid.clone().unwrap_or(tenant.uid);
        tenant.metadata = self.metadata.clone().map_or(tenant.metadata, Option::unwrap_or_default);
        tenant
    }

    pub fn uid(&self) -> Option<&str> {
        self.uid.as_ref().and_then(Option::as_deref)
    }
}

/// A uid may come from a name that a customer chose, so none is the name of a tenant that has a meaning of its own.
fn tenant_named(uid: &str) -> Option<TenantId> {
    TenantId::parse(uid).ok().filter(|id| !id.is_reserved())
}

/// Its name stays its id, since a caller may have read it as that.
pub(crate) fn first_record(id: &TenantId) -> Tenant {
    Tenant { application_id: id.to_string(), ..Tenant::new(id.clone()) }
}

impl Actor {
    /// The tenant that an application's id or uid stands for, if this actor may know of it. A tenant that has no
    /// record goes by its name.
    pub async fn find_application(&self, name: &str) -> Result<Option<TenantId>> {
        let found = self.find_customer(name).await?;
        let is_default = found.is_none() && name == TenantId::DEFAULT && self.tenant().is_none();
        if is_default && self.backend.store.has_tenant(&TenantId::default()).await? {
            return Ok(Some(TenantId::default()));
        }
        Ok(found)
    }

    /// The same, but never the tenant for events that name none, which no uid may take over.
    async fn find_customer(&self, name: &str) -> Result<Option<TenantId>> {
        let store = &self.backend.store;
        let mut handles = vec![uid_handle(name), name.into()];
        handles.dedup();
        let records = store.records::<Tenant>(&handles).await?;
        let found = match records.iter().find(|found| found.record.answers_to(name)) {
            Some(found) => Some(found.record.id.clone()),
            None if self.tenant().is_some_and(|own| own.as_str() == name && own.is_reserved()) => {
                self.tenant().cloned()
            }
            None => match tenant_named(name) {
                Some(id) if records.is_empty() && store.has_tenant(&id).await? => Some(id),
                _ => None,
            },
        };
        Ok(found.filter(|id| *id != TenantId::system() && self.tenant().is_none_or(|own| own == id)))
    }
}

impl Staff {
    /// By their ids, from beyond one.
    pub async fn applications(&self, beyond: Option<&str>, descending: bool, limit: usize) -> Result<Vec<Tenant>> {
        Ok(self.backend().store.listed(beyond, descending, limit).await?)
    }
}

impl Operator {
    /// Its tenant is named by its uid, so that publishers over AMQP can use a name that they know.
    pub async fn create_application(&self, new: &ApplicationChange, id: Option<&str>) -> Result<Tenant> {
        let application_id = id.map_or_else(|| ksuid::random("app_"), String::from);
        let taken = || Error::conflict("is, or was, that of another application").on("uid");
        if let Some(uid) = new.uid() {
            check_uid(uid, "app_")?;
            if self.holder_of(uid).await?.is_some() {
                return Err(taken());
            }
        }
        let tenant = match new.uid().and_then(tenant_named) {
            Some(tenant) => tenant,
            None => TenantId::parse(&application_id)?,
        };
        let blank = Tenant { application_id, uid: None, ..Tenant::new(tenant.clone()) };
        let create = |old: Option<&Tenant>| match old {
            Some(_) => Err(taken()),
            None => Ok(new.applied_to(blank.clone())),
        };
        self.actor().edit_tenant(&tenant, create).await
    }

    /// Also returns whether it is new. A tenant that has this uid as its name becomes the application.
    pub async fn get_or_create_application(&self, new: &ApplicationChange) -> Result<(Tenant, bool)> {
        if let Some(found) = self.adopt(new).await? {
            return Ok((found, false));
        }
        match self.create_application(new, None).await {
            Ok(created) => Ok((created, true)),
            // Another request may have made it meanwhile.
            Err(error) => self.adopt(new).await?.map(|found| (found, false)).ok_or(error),
        }
    }

    async fn adopt(&self, new: &ApplicationChange) -> Result<Option<Tenant>> {
        let Some(uid) = new.uid() else { return Ok(None) };
        let Some(id) = self.holder_of(uid).await? else { return Ok(None) };
        match self.backend().tenant_record(&id).await? {
            Some(record) => Ok(Some(record)),
            None => self
                .actor()
                .edit_tenant(&id, |old| Ok(old.cloned().unwrap_or_else(|| first_record(&id))))
                .await
                .map(Some),
        }
    }

    /// The tenant that has this uid or name. One with nothing left but portal links or history counts too, since a new
    /// application would inherit those.
    async fn holder_of(&self, uid: &str) -> Result<Option<TenantId>> {
        if let Some(found) = self.actor().find_customer(uid).await? {
            return Ok(Some(found));
        }
        let backend = self.backend();
        let Some(id) = tenant_named(uid) else { return Ok(None) };
        if backend.store.record::<Tenant>(uid).await?.is_some() {
            return Ok(None);
        }
        let any =
            EventQuery { since: None, until: None, beyond: None, newest_first: true, limit: 1, wanted: &|_| true };
        // An archive that is away must not stop applications from being made.
        let has_history = backend.history.events(&id, &any).await.is_ok_and(|page| !page.events.is_empty());
        Ok((has_history || backend.store.has_links(&id).await?).then_some(id))
    }

    pub async fn change_application(&self, id: &TenantId, change: &ApplicationChange) -> Result<Tenant> {
        let exists = self.backend().store.has_tenant(id).await?;
        let edit = |old: Option<&Tenant>| match old {
            Some(old) => Ok(change.applied_to(old.clone())),
            None if exists => Ok(change.applied_to(first_record(id))),
            None => Err(Error::not_found("application")),
        };
        self.actor().edit_tenant(id, edit).await
    }
}

//! A request to Svix's API: who makes it, and what its path and query name.

use super::errors::{in_query, unsupported};
use crate::{
    Shared,
    auth::{Caller, scope_needed},
    compat::flag,
    fault::{Fault, Result},
    input::{Fields, Segments},
};
use axum::{extract::FromRequestParts, http::request::Parts};
use serde::Deserialize;
use tallyhook_core::{
    TenantId, Timestamp,
    draft::Field,
    tenant::{Scope, Tenant},
};
use tallyhook_store::Stored;

pub(super) struct Call {
    pub app: Shared,
    pub caller: Caller,
    pub path: Segments,
    pub query: Query,
}

impl FromRequestParts<Shared> for Call {
    type Rejection = Fault;

    async fn from_request_parts(parts: &mut Parts, app: &Shared) -> Result<Self> {
        let caller = app.caller(parts, true).await?;
        caller.require(scope_needed(parts, &["/msg"]))?;
        let query = Query(Fields::parse(parts.uri.query().unwrap_or_default()));
        Ok(Self { app: app.clone(), caller, path: Segments::from_request_parts(parts, app).await?, query })
    }
}

impl Call {
    pub fn require_organisation(&self) -> Result<()> {
        self.caller.tenant().map_or(Ok(()), |_| Err(Fault::forbidden("this needs the admin token")))
    }

    pub fn sees_secrets(&self) -> bool {
        self.caller.may(Scope::Manage)
    }

    /// A uid may come from a name that a customer chose, so none leads to Tallyhook's own events.
    pub fn may_open(&self, tenant: &TenantId) -> bool {
        tenant.as_str() != TenantId::SYSTEM && self.caller.tenant().is_none_or(|own| own == tenant)
    }

    /// By its id or its uid. A tenant that was not made here becomes an application when it is first named.
    pub async fn find_application(&self, name: &str) -> Result<Option<Tenant>> {
        if let Some(found) = self.app.store.record::<Tenant>(name).await? {
            let is_named = |one: &Tenant| one.application_id == name || one.uid.as_deref() == Some(name);
            return Ok(Some(found.record).filter(|one| is_named(one) && self.may_open(&one.id)));
        }
        let Some(id) = TenantId::parse(name).ok().filter(|id| self.may_open(id)) else { return Ok(None) };
        if !self.app.store.has_tenant(&id).await? {
            return Ok(None);
        }
        Ok(Some(self.app.edit_tenant(&id, |old| Ok(old.cloned().unwrap_or_else(|| Tenant::new(id.clone())))).await?.0))
    }

    pub async fn application(&self) -> Result<Tenant> {
        self.find_application(self.path.get("app")).await?.ok_or_else(|| Fault::not_found("application"))
    }

    pub async fn tenant(&self) -> Result<TenantId> {
        Ok(self.application().await?.id)
    }

    pub async fn endpoint_named(&self, tenant: &TenantId, name: &str) -> Result<Stored> {
        self.app.labelled(tenant, name).await?.ok_or_else(|| Fault::not_found("endpoint"))
    }

    pub async fn endpoint(&self) -> Result<Stored> {
        self.endpoint_named(&self.tenant().await?, self.path.get("endpoint")).await
    }
}

pub(super) struct Query(Fields);

impl Query {
    /// Refuses any parameter but these.
    pub fn only(&self, known: &[&str]) -> Result<()> {
        let names = self.0.0.iter().map(|(name, _)| (name.split('[').next().unwrap_or_default().into(), String::new()));
        Fields(names.collect()).only(known).map_err(in_query)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.text(name)
    }

    pub fn flag(&self, name: &str, usual: bool) -> Result<bool> {
        self.text(name).map_or(Ok(usual), |text| flag(&text.to_lowercase().into(), name).map_err(in_query))
    }

    pub fn number(&self, name: &str) -> Result<Option<u16>> {
        self.0.number(name).map_err(in_query)
    }

    pub fn time(&self, name: &str) -> Result<Option<Timestamp>> {
        self.0.time(name).map_err(in_query)
    }

    /// Joined by commas, repeated, or with brackets after the name.
    pub fn list(&self, name: &str) -> Vec<&str> {
        let given = self.0.0.iter().filter(|(key, _)| key.split('[').next() == Some(name));
        given.flat_map(|(_, value)| value.split(',')).filter(|one| !one.is_empty()).collect()
    }
}

/// A field that cannot be honoured, and so may only be left out, null or empty.
#[derive(Default, Clone, Deserialize)]
pub(super) struct Unsupported(serde_json::Value);

impl Unsupported {
    pub fn refuse(&self, field: &str, instead: &str) -> Result<()> {
        let is_unset = self.0.is_null() || self.0.as_array().is_some_and(Vec::is_empty);
        if is_unset { Ok(()) } else { Err(unsupported(field, instead)) }
    }
}

/// One value that the two generations of SDKs call differently.
pub(super) fn either<T: PartialEq>(name: &str, new: Field<T>, old: Field<T>) -> Result<Field<T>> {
    match (new, old) {
        (Some(Some(new)), Some(Some(old))) if new != old => {
            Err(Fault::invalid(name, "differs from its older name's value"))
        }
        (Some(Some(value)), _) | (_, Some(Some(value))) => Ok(Some(Some(value))),
        (new, old) => Ok(new.or(old)),
    }
}

pub(super) fn required<T>(name: &str, value: Option<T>) -> Result<T> {
    value.ok_or_else(|| Fault::invalid(name, "is required"))
}

/// Names of event types, and ids of a caller's own.
pub(super) fn check_name(field: &str, name: &str) -> Result<()> {
    let fits = (1..=255).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if fits { Ok(()) } else { Err(Fault::invalid(field, "must be 1 to 255 letters, digits, `-`, `_` or `.`")) }
}

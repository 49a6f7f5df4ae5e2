//! Rights. Only this file can make an [`Access`] or an [`Operator`], and it does so only for an actor who has the
//! right.

use crate::{Actor, Backend, Error, Kind, Result};
use std::marker::PhantomData;
use tallyhook_core::{TenantId, tenant::Scope};

pub trait Right: Send + Sync + 'static {
    const SCOPE: Scope;
}

/// See a tenant's things, without their secrets.
pub enum Read {}
/// Change them, and see their secrets.
pub enum Manage {}
pub enum Publish {}

impl Right for Read {
    const SCOPE: Scope = Scope::Read;
}

impl Right for Manage {
    const SCOPE: Scope = Scope::Manage;
}

impl Right for Publish {
    const SCOPE: Scope = Scope::Publish;
}

/// The rights that may look things up. Whoever changes a thing has to find it first.
pub trait Look: Right {}
impl Look for Read {}
impl Look for Manage {}

/// An actor's right `R` over one tenant.
pub struct Access<R> {
    actor: Actor,
    tenant: TenantId,
    right: PhantomData<R>,
}

/// An actor's right over the whole installation.
pub struct Operator {
    actor: Actor,
}

impl Actor {
    /// Another's tenant is not found, so that a caller cannot tell whether it exists.
    pub fn access<R: Right>(&self, tenant: &str) -> Result<Access<R>> {
        if self.tenant().is_some_and(|own| own.as_str() != tenant) {
            return Err(Error::not_found("tenant"));
        }
        self.require(R::SCOPE)?;
        Ok(Access { actor: self.clone(), tenant: TenantId::parse(tenant)?, right: PhantomData })
    }

    pub fn operator(&self) -> Result<Operator> {
        match self.tenant() {
            None => Ok(Operator { actor: self.clone() }),
            Some(_) => Err(Error::new(Kind::NeedsAdmin, "this route needs the admin token")),
        }
    }
}

impl<R> Access<R> {
    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub fn tenant(&self) -> &TenantId {
        &self.tenant
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.actor.backend
    }

    pub(crate) fn audit(&self, action: &str, object: &str) {
        self.actor.audit(action, Some(&self.tenant), object);
    }
}

impl<R> Clone for Access<R> {
    fn clone(&self) -> Self {
        Self { actor: self.actor.clone(), tenant: self.tenant.clone(), right: PhantomData }
    }
}

impl Operator {
    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.actor.backend
    }
}

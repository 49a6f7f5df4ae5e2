//! Rights. Only this file can make an [`Access`], [`Staff`] or an [`Operator`], and it does so only for an actor who has
//! the right.

use crate::{Actor, Backend, Error, Kind, Result};
use std::{marker::PhantomData, ops::Deref};
use tallyhook_core::{TenantId, tenant::Scope, token::Role};

pub trait Right: Send + Sync + 'static {
    /// Fails unless the actor has it over some tenant.
    fn require(actor: &Actor) -> Result<()>;
}

/// See a tenant's things, without their secrets.
pub enum Read {}
/// Replay, recover, pause and resume its subscriptions.
pub enum Steer {}
/// All that, change them, and see their secrets.
pub enum Manage {}
pub enum Publish {}

impl Right for Read {
    fn require(actor: &Actor) -> Result<()> {
        actor.require(Scope::Read)
    }
}

impl Right for Steer {
    fn require(actor: &Actor) -> Result<()> {
        if actor.role() == Some(Role::Support) { Ok(()) } else { actor.require(Scope::Manage) }
    }
}

impl Right for Manage {
    fn require(actor: &Actor) -> Result<()> {
        actor.require(Scope::Manage)
    }
}

impl Right for Publish {
    fn require(actor: &Actor) -> Result<()> {
        actor.require(Scope::Publish)
    }
}

/// The rights that may look things up. Whoever changes a thing has to find it first.
pub trait Look: Right {}
impl Look for Read {}
impl Look for Steer {}
impl Look for Manage {}

pub trait Steers: Look {}
impl Steers for Steer {}
impl Steers for Manage {}

/// An actor's right `R` over one tenant.
pub struct Access<R> {
    actor: Actor,
    tenant: TenantId,
    right: PhantomData<R>,
}

/// An actor's right to look across all tenants.
pub struct Staff {
    actor: Actor,
}

/// An actor's right to do anything.
pub struct Operator(Staff);

impl Actor {
    /// Another's tenant is not found, so that a caller cannot tell whether it exists.
    pub fn access<R: Right>(&self, tenant: &str) -> Result<Access<R>> {
        if self.tenant().is_some_and(|own| own.as_str() != tenant) {
            return Err(Error::not_found("tenant"));
        }
        R::require(self)?;
        // It could forge Tallyhook's own notices.
        if self.role() == Some(Role::Publish) && tenant == TenantId::SYSTEM {
            return Err(Error::beyond_role(Role::Publish));
        }
        Ok(Access { actor: self.clone(), tenant: TenantId::parse(tenant)?, right: PhantomData })
    }

    pub fn staff(&self) -> Result<Staff> {
        self.with_role(&[Role::Admin, Role::Support])
    }

    pub fn operator(&self) -> Result<Operator> {
        self.with_role(&[Role::Admin]).map(Operator)
    }

    fn with_role(&self, allowed: &[Role]) -> Result<Staff> {
        match self.role() {
            Some(role) if allowed.contains(&role) => Ok(Staff { actor: self.clone() }),
            Some(role) => Err(Error::beyond_role(role)),
            None => Err(Error::new(Kind::NeedsAdmin, "this route needs the admin token")),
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

    pub(crate) async fn audit(&self, action: &str, object: &str) {
        self.actor.audit(action, Some(&self.tenant), object).await;
    }
}

impl<R> Clone for Access<R> {
    fn clone(&self) -> Self {
        Self { actor: self.actor.clone(), tenant: self.tenant.clone(), right: PhantomData }
    }
}

impl Deref for Operator {
    type Target = Staff;

    fn deref(&self) -> &Staff {
        &self.0
    }
}

impl Staff {
    pub fn actor(&self) -> &Actor {
        &self.actor
    }

    pub(crate) fn backend(&self) -> &Backend {
        &self.actor.backend
    }
}

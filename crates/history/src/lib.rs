//! One history out of two stores: Redis, and the archive if there is one. Callers need not know which has a delivery.

mod audit;
mod bulk;
mod bulk_steps;
mod copying;
mod erasing;
mod events;
mod ids;
mod open;
mod page;
mod restore;
mod tally;
mod usage;

pub use events::{EventPage, EventQuery};
pub use ids::{IdAnswer, IdQuestion, IdSweep};

use tallyhook_archive::Archive;
use tallyhook_core::TenantId;
use tallyhook_store::Store;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] tallyhook_store::Error),
    #[error(transparent)]
    Archive(#[from] tallyhook_archive::Error),
    #[error(
        "this installation has an archive, and TALLYHOOK_ARCHIVE_URL is not set. Set it for every role; or, to do \
         without the archive, run `tallyhook archive detach`"
    )]
    NotConfigured,
    #[error(
        "TALLYHOOK_ARCHIVE_URL does not lead to this installation's archive, which was last at {0}. Correct it, or \
         restore the archive there; or, to go on with this one, run `tallyhook archive accept-loss`"
    )]
    OtherArchive(String),
    #[error(
        "the archive holds another installation than Redis does. Correct TALLYHOOK_REDIS_URL or TALLYHOOK_ARCHIVE_URL; \
         or, to rebuild Redis from this archive, give Tallyhook an empty one"
    )]
    OtherInstallation,
    #[error(
        "another archive has been attached since this one, so it may hold payloads that were erased meanwhile. Lead \
         TALLYHOOK_ARCHIVE_URL to the one that was detached last, or drop this one's schema"
    )]
    Replaced,
    #[error(
        "the archive has no row for delivery {number} of {subscription}, so it and those after it wait. Restore the \
         row; or, to go on without it, run `tallyhook archive accept-loss`"
    )]
    MissingRow { subscription: String, number: u64 },
}

#[derive(Clone)]
pub struct History {
    store: Store,
    archive: Option<Archive>,
    /// Its work for each tenant takes turns with the others'.
    serves_requests: bool,
}

impl History {
    /// The same, over a connection to Redis of its own.
    pub fn on_own_connection(&self) -> Self {
        Self { store: self.store.on_own_connection(), ..self.clone() }
    }

    /// The same for serving requests, which then hold up neither other tenants' nor background work.
    pub fn for_requests(self) -> Self {
        Self { serves_requests: true, ..self }
    }

    /// For work on one tenant's history.
    pub fn archive_for(&self, tenant: &TenantId) -> Option<Archive> {
        let archive = self.archive.as_ref()?;
        Some(if self.serves_requests { archive.in_turn_of(tenant.as_str()) } else { archive.clone() })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn archive(&self) -> Option<&Archive> {
        self.archive.as_ref()
    }

    /// For when Redis has said that only the archive has something.
    fn needed_archive(&self) -> Result<&Archive> {
        self.archive.as_ref().ok_or(Error::NotConfigured)
    }

    fn needed_archive_for(&self, tenant: &TenantId) -> Result<Archive> {
        self.archive_for(tenant).ok_or(Error::NotConfigured)
    }
}

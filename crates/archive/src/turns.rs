//! Shares the connections out. Requests may use half of them, and each tenant's only a few, so that neither holds up
//! the rest.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};
use tallyhook_core::health::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const FOR_ONE_TENANT: usize = 2;

pub(crate) struct Turns {
    all: Arc<Semaphore>,
    /// Of the tenants who have a request under way.
    by_tenant: Mutex<HashMap<Arc<str>, Weak<Semaphore>>>,
}

impl Turns {
    pub fn new(connections: usize) -> Self {
        Self { all: Arc::new(Semaphore::new(connections.div_ceil(2))), by_tenant: Mutex::default() }
    }

    fn of(&self, tenant: &Arc<str>) -> Arc<Semaphore> {
        let mut by_tenant = lock(&self.by_tenant);
        if let Some(own) = by_tenant.get(tenant).and_then(Weak::upgrade) {
            return own;
        }
        let own = Arc::new(Semaphore::new(FOR_ONE_TENANT));
        by_tenant.retain(|_, other| other.strong_count() > 0);
        by_tenant.insert(tenant.clone(), Arc::downgrade(&own));
        own
    }

    /// The turn lasts until what it returns is dropped.
    pub async fn wait(&self, tenant: &Arc<str>) -> Option<[OwnedSemaphorePermit; 2]> {
        let own = self.of(tenant).acquire_owned().await.ok()?;
        Some([own, self.all.clone().acquire_owned().await.ok()?])
    }
}

//! Tenants and their keys.

use super::paged;
use crate::{
    App,
    fault::{Fault, Result},
};
use tallyhook_core::{TenantId, limits};
use tallyhook_store::Key;

impl App {
    pub async fn tenants(&self, after: Option<&str>, limit: usize) -> Result<(Vec<String>, Option<String>)> {
        Ok(paged(self.store.tenants(after.unwrap_or_default(), limit + 1).await?, limit, String::clone))
    }

    pub async fn create_key(&self, tenant: &TenantId) -> Result<Key> {
        let full = || Fault::invalid("tenant", format!("has {} keys, which is the limit", limits::KEYS_PER_TENANT));
        self.store.add_key(tenant).await?.ok_or_else(full)
    }

    pub async fn delete_key(&self, tenant: &TenantId, id: &str) -> Result<()> {
        if self.store.remove_key(tenant, id).await? { Ok(()) } else { Err(Fault::not_found("key")) }
    }
}

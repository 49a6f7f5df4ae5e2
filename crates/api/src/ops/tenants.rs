//! Tenants, their keys and their portal links.

use super::paged;
use crate::{
    App,
    fault::{Fault, Result},
};
use tallyhook_core::{Span, TenantId, Timestamp, ids, limits};
use tallyhook_store::Key;

pub(crate) const PORTAL_LINK: &str = "portal link";
const LONGEST_LINK: Span = Span::hours(7 * 24);

#[derive(serde::Serialize, utoipa::ToSchema)]
pub(crate) struct PortalLink {
    url: String,
    /// When the link, and any visit that it began, ends.
    expires_at: Timestamp,
}

impl App {
    pub async fn portal_link(&self, tenant: &TenantId, lifetime: Option<Span>) -> Result<PortalLink> {
        let (lifetime, token) = (lifetime.unwrap_or(Span::hours(1)), ids::random_text(40));
        if !(Span::seconds(1)..=LONGEST_LINK).contains(&lifetime) {
            return Err(Fault::invalid("expires_in", format!("must be from 1s to {LONGEST_LINK}")));
        }
        let expires_at = self.store.grant(PORTAL_LINK, &token, tenant.as_str(), lifetime).await?;
        Ok(PortalLink { url: format!("{}/portal/{token}", self.config.public_url), expires_at })
    }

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

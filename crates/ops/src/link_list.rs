//! Listing a tenant's portal links, and ending them.

use crate::{Result, Staff, portal_links::public_id};
use serde::Serialize;
use tallyhook_core::{TenantId, Timestamp};

#[derive(Serialize)]
pub struct LinkDetails {
    id: String,
    /// Whom it was made for.
    actor: Option<String>,
    made_by: String,
    read_only: bool,
    created_at: Timestamp,
    expires_at: Timestamp,
}

impl Staff {
    /// Up to `limit` that still work, those that last longest first.
    pub async fn portal_links(&self, tenant: &TenantId, limit: usize) -> Result<Vec<LinkDetails>> {
        let backend = self.backend();
        let now = backend.store.now().await?;
        let mut found = Vec::new();
        let mut links = backend.store.links(tenant).await?.into_iter();
        while let Some(link) = links.next().filter(|_| found.len() < limit) {
            let Some((pass, left)) = backend.read_link(link).await? else { continue };
            if backend.pass_holds(&pass).await? {
                found.push(LinkDetails {
                    id: pass.link_id(),
                    made_by: pass.maker().into(),
                    actor: pass.actor,
                    read_only: pass.read_only,
                    created_at: pass.issued,
                    expires_at: now + left,
                });
            }
        }
        Ok(found)
    }

    /// Ends one link, or all, with the visits that they began. A `support` token may end what it may make.
    pub async fn end_portal_links(&self, tenant: &TenantId, id: Option<&str>) -> Result<()> {
        let backend = self.backend();
        let mut links = backend.store.links(tenant).await?;
        links.retain(|link| id.is_none_or(|id| public_id(link) == id));
        if id.is_none() {
            self.actor().operator()?;
        }
        for link in links {
            let Some((pass, _)) = backend.read_link(link.clone()).await? else { continue };
            if !pass.read_only {
                self.actor().operator()?;
            }
            backend.store.revoke(&link).await?;
            self.actor().audit("portal_link.ended", Some(tenant), &pass.link_id()).await;
        }
        Ok(())
    }
}

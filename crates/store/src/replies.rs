//! Replies that are kept, so that a request which comes again with the same idempotency key does nothing twice.

use crate::{
    Result, Store,
    items::{Item, Terms},
    schema::codes::{AtShare, ItemKind},
};
use tallyhook_core::{Span, TenantId};

const PURPOSE: &str = "idempotency key";
/// How long a request that has died keeps its twins waiting.
const CLAIM_FOR: Span = Span::seconds(60);
const KEEP_FOR: Span = Span::hours(24);
/// How many are kept.
const FOR_A_TENANT: usize = 200;
const FOR_THE_ADMIN: usize = 5000;

pub enum Earlier {
    /// There was none, and the caller's request now has the key.
    None,
    Running,
    Replied(Vec<u8>),
}

/// `caller` is the tenant whose credentials made the request, or `None` for the admin.
fn terms(caller: Option<&TenantId>) -> Terms {
    // The admin acts for every tenant, so none of them may have it refused.
    let (most, at_share) = match caller {
        Some(_) => (FOR_A_TENANT, AtShare::Refuse),
        None => (FOR_THE_ADMIN, AtShare::Displace),
    };
    Terms { lifetime: KEEP_FOR, claim_for: None, most: Some(most), at_share }
}

impl Store {
    fn reply_item(&self, caller: Option<&TenantId>, token: &str) -> Item {
        let (owner, partition) = self.account_of(caller);
        let name = format!("reply:{}", self.shared.cipher.fingerprint(PURPOSE, token));
        Item { partition, owner, kind: ItemKind::Reply, name }
    }

    pub async fn claim_reply(&self, caller: Option<&TenantId>, token: &str) -> Result<Earlier> {
        let item = self.reply_item(caller, token);
        let name = item.name.clone();
        let claim = Terms { claim_for: Some(CLAIM_FOR), ..terms(caller) };
        Ok(match self.put_item(item, String::new(), claim).await? {
            None => Earlier::None,
            Some(sealed) => self.shared.cipher.open(&name, &sealed).map_or(Earlier::Running, Earlier::Replied),
        })
    }

    pub async fn release_reply(&self, caller: Option<&TenantId>, token: &str) -> Result<()> {
        self.remove_item(self.reply_item(caller, token)).await
    }

    /// Sealed, since it may hold a secret.
    pub async fn keep_reply(&self, caller: Option<&TenantId>, token: &str, reply: &[u8]) -> Result<()> {
        let item = self.reply_item(caller, token);
        let sealed = self.shared.cipher.seal(&item.name, reply);
        self.put_item(item, sealed, terms(caller)).await.map(drop)
    }

    /// Format 2 kept them among the grants.
    pub async fn format_2_reply(&self, token: &str) -> Result<Option<Vec<u8>>> {
        let id = self.grant_id(PURPOSE, token);
        let (sealed, _) = self.read_grant(&id).await?;
        let (_, name) = self.place_of(&id);
        Ok(sealed.and_then(|sealed| self.shared.cipher.open(&name, &sealed)))
    }
}

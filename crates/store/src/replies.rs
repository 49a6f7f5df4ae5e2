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

/// Who is charged for a reply.
#[derive(Clone)]
pub enum Payer {
    /// The tenant whose credentials made the request.
    Caller(TenantId),
    /// The tenant that the admin's request was about.
    Subject(TenantId),
    Admin,
}

impl Payer {
    fn terms(&self) -> Terms {
        // No tenant may have the admin refused.
        let (most, at_share) = match self {
            Self::Caller(_) => (FOR_A_TENANT, AtShare::Refuse),
            Self::Subject(_) | Self::Admin => (FOR_THE_ADMIN, AtShare::Displace),
        };
        Terms { lifetime: KEEP_FOR, claim_for: None, most: Some(most), at_share }
    }
}

impl Store {
    fn reply_item(&self, payer: &Payer, token: &str) -> Item {
        let (tenant, kind) = match payer {
            Payer::Caller(tenant) => (Some(tenant), ItemKind::Reply),
            Payer::Subject(tenant) => (Some(tenant), ItemKind::AdminReply),
            Payer::Admin => (None, ItemKind::AdminReply),
        };
        let (owner, partition) = self.account_of(tenant);
        let name = format!("reply:{}", self.shared.cipher.fingerprint(PURPOSE, token));
        Item { partition, owner, kind, name }
    }

    pub async fn claim_reply(&self, payer: &Payer, token: &str) -> Result<Earlier> {
        let item = self.reply_item(payer, token);
        let name = item.name.clone();
        let claim = Terms { claim_for: Some(CLAIM_FOR), ..payer.terms() };
        Ok(match self.put_item(item, String::new(), claim).await? {
            None => Earlier::None,
            Some(sealed) => self.shared.cipher.open(&name, &sealed).map_or(Earlier::Running, Earlier::Replied),
        })
    }

    pub async fn release_reply(&self, payer: &Payer, token: &str) -> Result<()> {
        self.remove_item(self.reply_item(payer, token)).await
    }

    /// Sealed, since it may hold a secret.
    pub async fn keep_reply(&self, payer: &Payer, token: &str, reply: &[u8]) -> Result<()> {
        let item = self.reply_item(payer, token);
        let sealed = self.shared.cipher.seal(&item.name, reply);
        self.put_item(item, sealed, payer.terms()).await.map(drop)
    }

    /// Format 2 kept them among the grants.
    pub async fn format_2_reply(&self, token: &str) -> Result<Option<Vec<u8>>> {
        let id = self.grant_id(PURPOSE, token);
        let (sealed, _) = self.read_grant(&id).await?;
        let (_, name) = self.place_of(&id);
        Ok(sealed.and_then(|sealed| self.shared.cipher.open(&name, &sealed)))
    }
}

//! Grants: tokens that stand for someone for a while, such as portal links and sign-ins.

use crate::{
    Result, Store,
    items::{Item, Terms},
    schema::{
        codec::{Code, Record},
        codes::{AtShare, ItemKind},
        layouts::ItemCharge,
    },
};
use serde::{Deserialize, Serialize};
use tallyhook_core::{Span, TenantId, Timestamp, ids};

/// Anyone with a link can begin a visit, so their number is bounded: the one that would end first goes.
const MOST_VISITS: usize = 1000;

/// Names a grant, without being its token.
#[derive(Clone, Serialize, Deserialize)]
pub struct GrantId(String);

impl GrantId {
    /// Enough of it to tell it from others.
    pub fn abridged(&self) -> &str {
        self.0.get(..16).unwrap_or(&self.0)
    }
}

#[derive(Clone, Copy)]
pub enum GrantKind {
    Link,
    /// A sign-in to the console or the portal.
    Visit,
    /// These are counted on their own, so that a reader cannot push out anyone who may do more.
    ReadOnlyVisit,
    KeySession,
}

pub struct Grant<'a> {
    pub kind: GrantKind,
    /// A token holds for one purpose alone.
    pub purpose: &'a str,
    /// Who is charged for it, unless the admin is.
    pub tenant: Option<&'a TenantId>,
    /// Whom it stands for, in the caller's own words.
    pub holder: &'a str,
    pub lifetime: Span,
}

/// A grant's value.
struct Stored<'a> {
    until: Timestamp,
    kind: ItemKind,
    owner: &'a str,
    holder: &'a str,
}

impl<'a> Stored<'a> {
    /// No tenant's name holds a tab.
    fn to_text(&self) -> String {
        format!("{}\t{}\t{}\t{}", self.until.0, self.kind.code(), self.owner, self.holder)
    }

    fn from_text(text: &'a str) -> Option<Self> {
        let (until, kind, owner, holder) = match text.splitn(4, '\t').collect::<Vec<_>>()[..] {
            [until, kind, owner, holder] => (until, ItemKind::from_code(kind.parse().ok()?)?, owner, holder),
            // Before format 3, a grant was charged to no one.
            _ => text.split_once(' ').map(|(until, holder)| (until, ItemKind::Link, "", holder))?,
        };
        Some(Self { until: Timestamp(until.parse().ok()?), kind, owner, holder })
    }
}

impl Store {
    pub fn grant_id(&self, purpose: &str, token: &str) -> GrantId {
        GrantId(self.shared.cipher.fingerprint(purpose, token))
    }

    /// Its partition and its key's name.
    pub(crate) fn place_of(&self, GrantId(name): &GrantId) -> (u16, String) {
        (ids::place(name, self.partitions()), format!("grant:{name}"))
    }

    pub(crate) async fn read_grant(&self, id: &GrantId) -> Result<(Option<String>, Timestamp)> {
        let (partition, name) = self.place_of(id);
        let reply = self.run(self.read(partition, "GET", &name)).await?;
        Ok((reply.value, reply.now))
    }

    /// Returns a token from `new_token`, and the time until which it holds.
    pub async fn grant(&self, grant: Grant<'_>, new_token: impl Fn() -> String) -> Result<(String, Timestamp)> {
        let Grant { kind, purpose, tenant, holder, lifetime } = grant;
        let (owner, partition) = self.account_of(tenant);
        // A token alone says where its grant is, so one is drawn that leads to the partition which keeps the charge.
        let (token, name) = loop {
            let token = new_token();
            let (place, name) = self.place_of(&self.grant_id(purpose, &token));
            if place == partition {
                break (token, name);
            }
        };
        let (kind, most) = match kind {
            GrantKind::Link => (ItemKind::Link, None),
            GrantKind::Visit => (ItemKind::Visit, Some(MOST_VISITS)),
            GrantKind::ReadOnlyVisit => (ItemKind::ReadOnlyVisit, Some(MOST_VISITS)),
            GrantKind::KeySession => (ItemKind::KeySession, None),
        };
        // An operator must be able to sign in when memory is short.
        let at_share = if tenant.is_some() { AtShare::Refuse } else { AtShare::Keep };
        let until = self.now().await? + lifetime;
        let value = Stored { until, kind, owner: &owner, holder }.to_text();
        let terms = Terms { lifetime, claim_for: None, most, at_share };
        self.put_item(Item { partition, owner, kind, name }, value, terms).await?;
        Ok((token, until))
    }

    /// Whom a grant stands for, and for how much longer.
    pub async fn holder(&self, id: &GrantId) -> Result<Option<(String, Span)>> {
        let (text, now) = self.read_grant(id).await?;
        let stored = text.as_deref().and_then(Stored::from_text).filter(|stored| stored.until > now);
        Ok(stored.map(|stored| (stored.holder.to_owned(), stored.until.since(now))))
    }

    /// A tenant's portal links, those that last longest first. Some may have lapsed.
    pub async fn links(&self, tenant: &TenantId) -> Result<Vec<GrantId>> {
        let list = format!("items:{}:{tenant}", ItemKind::Link.code());
        let call = self.read::<Vec<Vec<u8>>>(self.partition_of(tenant), "ZRANGE", &list).arg(&["0", "-1", "REV"]);
        let id_of = |charge: &Vec<u8>| {
            let name = String::from_utf8(ItemCharge::from_bytes(charge)?.name).ok()?;
            Some(GrantId(name.strip_prefix("grant:")?.into()))
        };
        Ok(self.run(call).await?.value.iter().filter_map(id_of).collect())
    }

    /// Stores a grant that stands for nothing, for the caller to look for by its `id`.
    pub async fn leave_note(&self, id: &GrantId, tenant: &TenantId, lifetime: Span) -> Result<()> {
        let (partition, name) = self.place_of(id);
        let kind = ItemKind::Link;
        let value = Stored { until: self.now().await? + lifetime, kind, owner: tenant.as_str(), holder: "" }.to_text();
        let terms = Terms { lifetime, claim_for: None, most: None, at_share: AtShare::Keep };
        self.put_item(Item { partition, owner: tenant.to_string(), kind, name }, value, terms).await.map(drop)
    }

    /// Whether it is from before format 3.
    pub async fn is_older_grant(&self, id: &GrantId) -> Result<bool> {
        let (text, _) = self.read_grant(id).await?;
        Ok(text.as_deref().and_then(Stored::from_text).is_some_and(|stored| stored.owner.is_empty()))
    }

    pub async fn revoke(&self, id: &GrantId) -> Result<()> {
        let (text, _) = self.read_grant(id).await?;
        let Some(Stored { kind, owner, .. }) = text.as_deref().and_then(Stored::from_text) else { return Ok(()) };
        let (partition, name) = self.place_of(id);
        self.remove_item(Item { partition, owner: owner.into(), kind, name }).await
    }
}

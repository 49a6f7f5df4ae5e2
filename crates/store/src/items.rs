//! Items: the small values that are stored for a tenant beside its log. Each is charged until it lapses or is removed.

use crate::{
    Account, Error, Result, Store,
    schema::{
        codes::{AtShare, ItemKind, ResultCode},
        scripts,
    },
};
use tallyhook_core::{Span, TenantId, ids};

/// The account of whatever the admin has Redis keep. No tenant's name holds a slash.
const OPERATOR: &str = "/operator";

/// Where an item is, and who pays for it.
pub(crate) struct Item {
    pub partition: u16,
    pub owner: String,
    pub kind: ItemKind,
    /// Of its key, without the partition's prefix.
    pub name: String,
}

pub(crate) struct Terms {
    /// 0 for one that does not lapse.
    pub lifetime: Span,
    /// Put it only if there is none, and let it expire this soon unless it is put again.
    pub claim_for: Option<Span>,
    /// How many of its kind its owner may have, before the oldest goes.
    pub most: Option<usize>,
    pub at_share: AtShare,
}

impl Store {
    /// The account of a tenant, or else of the admin, and its partition.
    pub(crate) fn account_of(&self, tenant: Option<&TenantId>) -> (String, u16) {
        let owner = tenant.map_or(OPERATOR, TenantId::as_str);
        (owner.into(), ids::place(owner, self.partitions()))
    }

    /// Returns what was there, if that kept a claim from being made.
    pub(crate) async fn put_item(&self, item: Item, value: String, terms: Terms) -> Result<Option<String>> {
        let script = scripts::PutItem {
            tenant: item.owner,
            kind: item.kind,
            name: item.name,
            value,
            lifetime: terms.lifetime.0,
            claim_for: terms.claim_for.map(|span| span.0),
            most: terms.most,
            at_share: terms.at_share,
            limits: self.fresh_limits(item.partition).await,
        };
        let call = self.call(item.partition, script);
        let is_awaited = matches!(item.kind, ItemKind::Link | ItemKind::Pointer);
        let reply = if is_awaited { self.run_durably(call).await } else { self.run_replicated(call).await }?.value;
        match reply.result {
            ResultCode::OverShare => Err(Error::OverShare(Account::Items)),
            ResultCode::Taken => Ok(Some(reply.present)),
            _ => Ok(None),
        }
    }

    pub(crate) async fn remove_item(&self, Item { partition, owner, kind, name }: Item) -> Result<()> {
        let call = self.call(partition, scripts::RemoveItem { tenant: owner, kind, name });
        let is_reply = matches!(kind, ItemKind::Reply | ItemKind::AdminReply);
        if is_reply { self.run_replicated(call).await } else { self.run_durably(call).await }.map(drop)
    }

    /// Takes one step of giving back the charges of what has lapsed in each partition. Returns those that have more.
    pub async fn lapse_items(&self, partitions: &[u16]) -> Result<Vec<u16>> {
        let steps =
            self.run_on(partitions.iter().copied(), |partition| self.call(partition, scripts::Lapse {})).await?;
        Ok(partitions.iter().zip(steps).filter(|(_, has_more)| *has_more).map(|(partition, _)| *partition).collect())
    }
}

//! Which tenant a name stands for.

use crate::{Error, Result, Store, scripts};
use std::collections::{BTreeMap, BTreeSet};
use tallyhook_core::{Span, TenantId, Timestamp, tenant::Generation};

#[derive(Clone)]
pub struct Resolved {
    pub tenant: TenantId,
    pub generation: Generation,
    /// Its remembered ids are near their share, so more of its events would soon have to wait.
    pub has_many_ids: bool,
}

/// What a name's own partition knows of it.
struct Name {
    alias_of: Option<TenantId>,
    as_tenant: Resolved,
    given_up_at: Option<Timestamp>,
}

impl Store {
    /// The very tenant that a name stands for just now.
    pub async fn resolve(&self, name: &TenantId) -> Result<Resolved> {
        self.resolve_all(std::slice::from_ref(name)).await?.pop().ok_or(Error::Unreadable("a name".into()))
    }

    /// The same for many, with one script for each partition.
    pub async fn resolve_all(&self, names: &[TenantId]) -> Result<Vec<Resolved>> {
        let given = self.look_up_names(names.iter()).await?;
        let owners = self.look_up_names(given.values().filter_map(|name| name.alias_of.as_ref())).await?;
        let resolve = |name: &TenantId| {
            let name = given.get(name)?;
            Some(name.alias_of.as_ref().map_or(Some(name), |owner| owners.get(owner))?.as_tenant.clone())
        };
        names.iter().map(resolve).collect::<Option<_>>().ok_or(Error::Unreadable("a name".into()))
    }

    /// For those of the names that a tenant has lately given up, how long ago that was.
    pub async fn given_up_ago(&self, names: &[TenantId]) -> Result<BTreeMap<TenantId, Span>> {
        let found = self.look_up_names(names.iter()).await?;
        let times = Vec::from_iter(found.into_iter().filter_map(|(name, facts)| Some((name, facts.given_up_at?))));
        if times.is_empty() {
            return Ok(BTreeMap::new());
        }
        let now = self.now().await?;
        Ok(times.into_iter().filter(|(_, at)| *at <= now).map(|(name, at)| (name, now.since(at))).collect())
    }

    async fn look_up_names(&self, names: impl Iterator<Item = &TenantId>) -> Result<BTreeMap<TenantId, Name>> {
        let mut by_partition = BTreeMap::<u16, BTreeSet<&TenantId>>::new();
        for name in names {
            by_partition.entry(self.partition_of(name)).or_default().insert(name);
        }
        let call = |partition| {
            let names = by_partition[&partition].iter().map(ToString::to_string).collect();
            self.call(partition, scripts::Resolve { names })
        };
        let replies = self.run_on(by_partition.keys().copied(), call).await?;
        let mut found = BTreeMap::new();
        for (names, scripts::NamesResolved { aliases_of, deleted_at, many_ids }) in by_partition.values().zip(replies) {
            let facts = aliases_of.into_iter().zip(deleted_at).zip(many_ids);
            for (name, ((alias_of, deleted_at), many_ids)) in names.iter().zip(facts) {
                let generation = Generation::after(Timestamp(deleted_at.unwrap_or_default()));
                let as_tenant = Resolved { tenant: (*name).clone(), generation, has_many_ids: many_ids.is_some() };
                let alias_of = alias_of.and_then(|tenant| TenantId::parse(&tenant).ok());
                found.insert((*name).clone(), Name { alias_of, as_tenant, given_up_at: deleted_at.map(Timestamp) });
            }
        }
        Ok(found)
    }
}

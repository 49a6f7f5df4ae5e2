//! Matches events to subscriptions, from a cache that Redis checks with every event.

use quick_cache::{Weighter, unsync::Cache};
use std::{
    cell::LazyCell,
    collections::{HashMap, HashSet},
    sync::Arc,
};
use tallyhook_core::{
    Event, TenantId,
    filter::{Filter, Subject},
    topic,
};
use tallyhook_store::{Error, Routes, Store};

/// Topics cached, over all tenants.
const CACHE_WEIGHT: u64 = 1_000_000;

/// One tenant's subscriptions, as of one version.
pub(crate) struct Table {
    pub version: u64,
    exact: HashMap<String, Vec<u32>>,
    patterns: Vec<(String, u32)>,
    filters: HashMap<u32, Arc<Filter>>,
}

impl Table {
    /// The sids of the subscriptions that want an event.
    pub fn matches(&self, event: &Event) -> Vec<u32> {
        let mut sids = self.exact.get(&event.kind).cloned().unwrap_or_default();
        sids.extend(
            self.patterns.iter().filter(|(pattern, _)| topic::matches(pattern, &event.kind)).map(|(_, sid)| sid),
        );
        sids.sort_unstable();
        sids.dedup();
        let subject = LazyCell::new(|| Subject::of(event));
        sids.retain(|sid| self.filters.get(sid).is_none_or(|filter| filter.accepts(&subject)));
        sids
    }
}

#[derive(Clone)]
struct ByTopics;

impl Weighter<TenantId, Arc<Table>> for ByTopics {
    fn weight(&self, _: &TenantId, table: &Arc<Table>) -> u64 {
        (2 + table.exact.values().map(Vec::len).sum::<usize>() + table.patterns.len()) as u64
    }
}

pub(crate) struct Router {
    tables: Cache<TenantId, Arc<Table>, ByTopics>,
    /// By source, so that a change to one subscription does not compile all its neighbours' again.
    filters: Cache<String, Arc<Filter>>,
}

impl Router {
    pub fn new() -> Self {
        Self { tables: Cache::with_weighter(CACHE_WEIGHT, ByTopics), filters: Cache::new(20_000) }
    }

    pub async fn tables(
        &mut self,
        store: &Store,
        tenants: HashSet<TenantId>,
    ) -> HashMap<TenantId, Result<Arc<Table>, Error>> {
        let (mut found, mut missing) = (HashMap::new(), Vec::new());
        for tenant in tenants {
            match self.tables.get(&tenant) {
                Some(table) => drop(found.insert(tenant, Ok(table.clone()))),
                None => missing.push(tenant),
            }
        }
        for (routes, tenant) in store.routes(&missing).await.into_iter().zip(missing) {
            let table = routes.map(|routes| Arc::new(self.build(routes)));
            if let Ok(table) = &table {
                self.tables.insert(tenant.clone(), table.clone());
            }
            found.insert(tenant, table);
        }
        found
    }

    pub fn forget(&mut self, tenant: &TenantId) {
        self.tables.remove(tenant);
    }

    fn build(&mut self, Routes { version, routes }: Routes) -> Table {
        let mut table = Table { version, exact: HashMap::new(), patterns: Vec::new(), filters: HashMap::new() };
        for route in routes {
            for pattern in route.topics {
                match topic::is_exact(&pattern) {
                    true => table.exact.entry(pattern).or_default().push(route.sid),
                    false => table.patterns.push((pattern, route.sid)),
                }
            }
            let Some(source) = route.filter else { continue };
            // It compiled when it was saved. Should it not now, too many events are better than lost ones.
            match self.filters.get_or_insert_with(&source, || Filter::compile(&source).map(Arc::new)) {
                Ok(filter) => table.filters.extend(filter.map(|filter| (route.sid, filter.clone()))),
                Err(error) => tracing::error!(%error, "a stored filter does not compile, and is ignored"),
            }
        }
        table
    }
}

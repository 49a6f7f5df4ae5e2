//! Matches events to subscriptions, from a cache that Redis checks with every event.

use crate::unacked::Serial;
use quick_cache::{Weighter, sync, unsync};
use std::{
    cell::LazyCell,
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tallyhook_core::{
    Event, TenantId, channels,
    filter::{Filter, Subject},
    topic,
};
use tallyhook_store::{Error, Holder, Routes, Store};

/// Topics cached, over all tenants.
const CACHE_WEIGHT: u64 = 1_000_000;
const FILTERS_CACHED: usize = 20_000;
/// With no filters and no more patterns than this, matching is too quick to be worth another thread.
const FEW_PATTERNS: usize = 32;
/// How long a thread matches before it hands in what it has.
const SLICE: Duration = Duration::from_millis(20);

/// By source, so that equal filters are compiled once.
type Filters = sync::Cache<String, Arc<Filter>>;

/// By sid, why a filter failed.
type Failures = HashMap<u32, String>;
/// When each subscription was last told that of this filter.
type Told = sync::Cache<(TenantId, u32, String), Instant>;
const TELL_AGAIN: Duration = Duration::from_secs(60);

/// One tenant's subscriptions, as of one version.
#[derive(Clone, Default)]
pub(crate) struct Table {
    pub version: u64,
    /// It was read from Redis after this message had arrived.
    pub read_after: Serial,
    pub holder: Holder,
    exact: HashMap<String, Vec<u32>>,
    patterns: Vec<(String, u32)>,
    channels: HashMap<u32, Vec<String>>,
    filters: HashMap<u32, Arc<Filter>>,
}

impl Table {
    pub fn is_quick(&self) -> bool {
        self.filters.is_empty() && self.patterns.len() <= FEW_PATTERNS
    }

    /// The sids of the subscriptions that want an event.
    pub fn matches(&self, event: &Event) -> Vec<u32> {
        self.matches_noting(event, &mut Failures::new())
    }

    fn matches_noting(&self, event: &Event, failures: &mut Failures) -> Vec<u32> {
        let mut sids = self.exact.get(&event.kind).cloned().unwrap_or_default();
        sids.extend(
            self.patterns.iter().filter(|(pattern, _)| topic::matches(pattern, &event.kind)).map(|(_, sid)| sid),
        );
        sids.sort_unstable();
        sids.dedup();
        sids.retain(|sid| self.channels.get(sid).is_none_or(|own| channels::admit(own, &event.channels)));
        let subject = LazyCell::new(|| Subject::of(event));
        sids.retain(|sid| {
            let outcome = self.filters.get(sid).map_or(Ok(true), |filter| filter.accepts(&subject));
            outcome.map_err(|cause| failures.insert(*sid, format!("{cause} (in {})", event.kind))) == Ok(true)
        });
        sids
    }

    fn update(&mut self, Routes { version, changes, routes, holder }: Routes, compiled: &Filters) {
        // A subscription that changed while the pages were read may be in two. The later is the newer.
        let mut changed = HashSet::new();
        let routes: Vec<_> = routes.into_iter().rev().filter(|route| changed.insert(route.sid)).collect();
        let stays = |sid: &u32| changes && !changed.contains(sid);
        self.exact.values_mut().for_each(|sids| sids.retain(stays));
        self.exact.retain(|_, sids| !sids.is_empty());
        self.patterns.retain(|(_, sid)| stays(sid));
        self.filters.retain(|sid, _| stays(sid));
        self.channels.retain(|sid, _| stays(sid));
        self.version = version;
        self.holder = holder;
        for route in routes {
            for pattern in route.topics {
                match topic::is_exact(&pattern) {
                    true => self.exact.entry(pattern).or_default().push(route.sid),
                    false => self.patterns.push((pattern, route.sid)),
                }
            }
            if !route.channels.is_empty() {
                self.channels.insert(route.sid, route.channels);
            }
            let Some(source) = route.filter else { continue };
            // It compiled when it was saved. Should it not now, too many events are better than lost ones.
            match compiled.get_or_insert_with(&source, || Filter::compile(&source).map(Arc::new)) {
                Ok(filter) => {
                    self.filters.insert(route.sid, filter);
                }
                Err(error) => tracing::error!(%error, "a stored filter does not compile, and is ignored"),
            }
        }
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
    store: Store,
    tables: unsync::Cache<TenantId, Arc<Table>, ByTopics>,
    compiled: Arc<Filters>,
    told: Arc<Told>,
}

/// An event, with the sids of the subscriptions that want it.
pub(crate) type Match = (Arc<Event>, Vec<u32>);
/// A table, and what it found for the first of the events.
pub(crate) type Matches = (Arc<Table>, Vec<Match>);

impl Router {
    pub fn new(store: Store) -> Self {
        let compiled = Arc::new(Filters::new(FILTERS_CACHED));
        Self {
            store,
            tables: unsync::Cache::with_weighter(CACHE_WEIGHT, ByTopics),
            compiled,
            told: Arc::new(Told::new(FILTERS_CACHED)),
        }
    }

    pub fn cached(&self, tenant: &TenantId) -> Option<&Arc<Table>> {
        self.tables.get(tenant)
    }

    pub fn keep(&mut self, tenant: TenantId, table: Arc<Table>) {
        self.tables.insert(tenant, table);
    }

    /// A Redis that has been away may have gone back in time, and would then number other changes as it did these.
    pub fn forget_all(&mut self) {
        self.tables.clear();
    }

    /// Matches events outside the intake loop, since a tenant's filters may take long. It first reads the routes,
    /// if they are `stale` or not cached. `newest` is the last message that has arrived.
    pub fn match_in_task(
        &mut self,
        tenant: TenantId,
        stale: bool,
        newest: Serial,
        events: Vec<Arc<Event>>,
    ) -> impl Future<Output = Result<Matches, Error>> + use<> {
        let store = self.store.clone();
        let compiled = self.compiled.clone();
        let told = self.told.clone();
        let cached = self.tables.remove(&tenant).map(|(_, table)| table);
        async move {
            let routes = match &cached {
                Some(_) if !stale => None,
                _ => Some(store.routes(&tenant, cached.as_ref().map(|table| table.version)).await?),
            };
            let are_plain = |routes: &Routes| {
                routes.routes.iter().all(|route| route.filter.is_none())
                    && routes.routes.iter().map(|route| route.topics.len()).sum::<usize>() <= FEW_PATTERNS
            };
            // Many tenants begin at once after a start, and a thread for each would cost much memory.
            let is_quick = cached.is_none() && routes.as_ref().is_some_and(are_plain);
            let work = move || {
                let mut table = cached.unwrap_or_default();
                if let Some(routes) = routes {
                    let table = Arc::make_mut(&mut table);
                    table.update(routes, &compiled);
                    table.read_after = newest;
                }
                let began = Instant::now();
                let in_time = events.iter().enumerate().take_while(|(index, _)| *index == 0 || began.elapsed() < SLICE);
                let mut failures = Failures::new();
                let found =
                    in_time.map(|(_, event)| (event.clone(), table.matches_noting(event, &mut failures))).collect();
                (table, found, failures)
            };
            let done = if is_quick { Ok(work()) } else { tokio::task::spawn_blocking(work).await };
            let (table, found, failures) = done.map_err(|error| Error::Unavailable(error.to_string()))?;
            if !failures.is_empty() {
                tokio::spawn(tell(store, tenant, table.clone(), failures, told));
            }
            Ok((table, found))
        }
    }
}

/// Shows on each subscription that its filter has failed. Should that fail too, the next such event tries again.
async fn tell(store: Store, tenant: TenantId, table: Arc<Table>, failures: Failures, told: Arc<Told>) {
    for (sid, cause) in failures {
        let source = table.filters[&sid].source();
        let key = (tenant.clone(), sid, source.to_owned());
        if told.get(&key).is_none_or(|at| at.elapsed() > TELL_AGAIN) {
            told.insert(key.clone(), Instant::now());
            if store.note_filter_error(&tenant, sid, source, &cause).await.is_err() {
                told.remove(&key);
            }
        }
    }
}

//! What a producer matches a tenant's events against.

use crate::{Result, Store, schema::scripts, subscriptions::Settings};
use std::collections::HashMap;
use tallyhook_core::{TenantId, Timestamp, tenant::Generation};

/// What decides whether a subscription gets an event.
#[derive(Default)]
pub struct Route {
    pub sid: u32,
    /// Empty once it is deleted.
    pub topics: Vec<String>,
    pub channels: Vec<String>,
    pub filter: Option<String>,
}

/// A tenant's subscriptions, at least as new as one version.
pub struct Routes {
    pub version: u64,
    /// These are only the ones that have changed since the version that was asked about.
    pub changes: bool,
    pub routes: Vec<Route>,
    pub holder: Holder,
}

/// Who has a name just now.
#[derive(Clone, Default)]
pub struct Holder {
    /// Whether a tenant has it as its own name, and which tenant of that name this is.
    pub exists: bool,
    pub generation: Generation,
    /// The tenant that this name stands for, if it is none itself.
    pub alias_of: Option<TenantId>,
    /// The other names that stand for this tenant.
    pub aliases: Vec<TenantId>,
    /// By `Fence::line`, the token of the fence that has yet to come through it.
    pub fences: HashMap<u16, String>,
}

impl Store {
    /// Every change that was made before this call is in the result, however many are made during it.
    pub async fn routes(&self, tenant: &TenantId, mut since: Option<u64>) -> Result<Routes> {
        let mut found = None::<Routes>;
        let mut after = 0;
        loop {
            let script = scripts::Routes { tenant: tenant.to_string(), since, after };
            let page = self.run(self.call(self.partition_of(tenant), script)).await?.value;
            // The list of changes may lose its start between two pages, and then all is read.
            found.take_if(|found| found.changes != page.changes);
            let version = page.version;
            let changes = page.changes;
            let holder = Holder {
                exists: page.exists,
                generation: Generation::after(Timestamp(page.deleted_at)),
                alias_of: page.alias_of.and_then(|name| TenantId::parse(&name).ok()),
                aliases: page.aliases.split('/').filter_map(|name| TenantId::parse(name).ok()).collect(),
                fences: page.fences.into_iter().collect(),
            };
            let mut routes = found.take().unwrap_or(Routes { version, changes, routes: Vec::new(), holder });
            routes.routes.extend(page.sids.into_iter().zip(page.settings).map(|found| route(found, changes)));
            match page.next_after {
                Some(reached) if !changes => (since, after) = (None, reached),
                Some(reached) if reached < routes.version => since = Some(reached),
                _ => return Ok(routes),
            }
            found = Some(routes);
        }
    }
}

/// Settings that cannot be read match everything: their deliveries then fail with the reason, and can be replayed,
/// where matching nothing would lose them.
fn route((sid, raw): (u32, Option<Vec<u8>>), may_be_deleted: bool) -> Route {
    if raw.is_none() && may_be_deleted {
        return Route { sid, ..Route::default() };
    }
    match serde_json::from_slice::<Settings>(&raw.unwrap_or_default()) {
        Ok(settings) => Route { sid, topics: settings.topics, channels: settings.channels, filter: settings.filter },
        Err(_) => Route { sid, topics: vec!["*".into()], ..Route::default() },
    }
}

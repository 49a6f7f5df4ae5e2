//! What a producer matches a tenant's events against.

use crate::{Result, Store, schema::scripts, subscriptions::Settings};
use tallyhook_core::TenantId;

/// What decides whether a subscription gets an event.
pub struct Route {
    pub sid: u32,
    pub topics: Vec<String>,
    pub filter: Option<String>,
}

/// A tenant's subscriptions as of one version.
#[derive(Default)]
pub struct Routes {
    pub version: u64,
    pub routes: Vec<Route>,
}

impl Store {
    /// Each tenant's routes. If they change between pages, the version is the older, and so is found stale.
    pub async fn routes(&self, tenants: &[TenantId]) -> Vec<Result<Routes>> {
        let mut found: Vec<Result<Routes>> = tenants.iter().map(|_| Ok(Routes::default())).collect();
        let mut open: Vec<(usize, u32)> = (0..tenants.len()).map(|index| (index, 0)).collect();
        while !open.is_empty() {
            let call = |&(index, after): &(usize, u32)| {
                let tenant: &TenantId = &tenants[index];
                self.call(self.partition_of(tenant), scripts::Routes { tenant: tenant.to_string(), after })
            };
            let replies = self.run_all(open.iter().map(call).collect(), 0).await;
            for ((index, after), reply) in std::mem::take(&mut open).into_iter().zip(replies) {
                match (reply, &mut found[index]) {
                    (Ok(reply), Ok(routes)) => {
                        let page = reply.value;
                        routes.version = if after == 0 { page.version } else { routes.version };
                        open.extend(page.next_after.map(|last| (index, last)));
                        routes.routes.extend(page.sids.into_iter().zip(page.settings).map(route));
                    }
                    (Err(error), slot) => *slot = Err(error),
                    (Ok(_), Err(_)) => {}
                }
            }
        }
        found
    }
}

/// Settings that cannot be read match everything: their deliveries then fail with the reason, and can be replayed,
/// where matching nothing would lose them.
fn route((sid, raw): (u32, Option<Vec<u8>>)) -> Route {
    match serde_json::from_slice::<Settings>(&raw.unwrap_or_default()) {
        Ok(settings) => Route { sid, topics: settings.topics, filter: settings.filter },
        Err(_) => Route { sid, topics: vec!["*".into()], filter: None },
    }
}

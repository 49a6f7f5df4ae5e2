//! Everything that Tallyhook serves over HTTP. `ops` holds the operations; the native API, the vendors'
//! management APIs and the console are thin translations onto them.

mod audit;
mod auth;
mod compat;
mod console;
mod fault;
mod idempotency;
mod input;
mod native;
mod ops;
mod server;
mod throttle;

pub use console::Portal;
pub use server::serve;

use axum::{Router, http::StatusCode};
use fault::Fault;
use std::{collections::HashMap, sync::Arc, time::Instant};
use tallyhook_broker::{Notifier, Publisher};
use tallyhook_core::{Secret, TenantId, subscription::Options};
use tallyhook_egress::Egress;
use tallyhook_history::History;
use tallyhook_store::Store;
use throttle::Throttle;

#[derive(Clone)]
pub struct Config {
    pub admin_token: Secret,
    /// Without a final slash.
    pub public_url: String,
    /// Let the admin token in a link's query sign in to the console.
    pub sign_in_by_link: bool,
    pub max_payload: usize,
    pub subscriptions_per_tenant: usize,
    /// Requests a second for each tenant key, feed token and portal.
    pub rate_limit: u32,
    /// The options that new subscriptions start with, by dialect.
    pub default_options: HashMap<String, Options>,
    pub portal: Portal,
}

/// What every operation works with.
pub(crate) struct App {
    config: Config,
    store: Store,
    history: History,
    publisher: Publisher,
    notifier: Notifier,
    egress: Egress,
    throttle: Throttle,
    /// Tenants by the names that messages gave lately, and when each was looked up.
    recent_tenants: quick_cache::sync::Cache<String, (TenantId, Instant)>,
    identity: tokio::sync::OnceCell<tallyhook_dialects::sns::Identity>,
}

type Shared = Arc<App>;

/// Answers every request with 503, for as long as Redis has not been reached.
pub fn not_yet() -> Router {
    Router::new().fallback(async || Fault::from(tallyhook_store::Error::Unavailable("starting".into())))
}

pub fn router(config: Config, history: History, publisher: Publisher, notifier: Notifier, egress: Egress) -> Router {
    let (throttle, store) = (Throttle::new(config.rate_limit), history.store().clone());
    let app = Arc::new(App {
        config,
        store,
        history,
        publisher,
        notifier,
        egress,
        throttle,
        recent_tenants: quick_cache::sync::Cache::new(10_000),
        identity: Default::default(),
    });
    with_fallbacks(native::routes(&app)).merge(compat::routes(&app)).merge(console::routes(&app)).with_state(app)
}

fn with_fallbacks(routes: Router<Shared>) -> Router<Shared> {
    routes.fallback(async || Fault::not_found("route")).method_not_allowed_fallback(async || {
        Fault::new(StatusCode::METHOD_NOT_ALLOWED, "this route has no such method")
    })
}

//! Everything that Tallyhook serves over HTTP: the native API, the vendors' management APIs and the console. They only
//! translate to and from the operations of `tallyhook_ops`, and cannot reach a store.

mod auth;
mod compat;
mod console;
mod fault;
mod idempotency;
mod input;
mod native;
mod origin;
mod routes;
mod server;
mod unread;

pub use console::Portal;
pub use server::serve;

use axum::{Router, middleware::from_fn_with_state};
use fault::Fault;
use std::sync::Arc;
use tallyhook_ops::Ops;

#[derive(Clone)]
pub struct Config {
    /// Without a final slash.
    pub public_url: String,
    /// Let the admin token in a link's query sign in to the console.
    pub sign_in_by_link: bool,
    pub max_payload: usize,
    /// Those whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<ipnet::IpNet>,
    pub portal: Portal,
}

/// What every handler works with.
pub(crate) struct App {
    config: Config,
    ops: Ops,
}

type Shared = Arc<App>;

/// Answers every request with 503, for as long as Redis has not been reached.
pub fn not_yet() -> Router {
    Router::new().fallback(async || Fault::from(tallyhook_ops::Error::redis_unavailable()))
}

pub fn router(config: Config, ops: Ops) -> Router {
    let app = Arc::new(App { config, ops });
    let routes = native::routes(&app).with_fallbacks().merge(compat::routes(&app)).merge(console::routes(&app));
    routes.finish().layer(from_fn_with_state(app.clone(), origin::attribute)).with_state(app)
}

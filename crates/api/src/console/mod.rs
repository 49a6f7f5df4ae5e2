//! The console for operators, and the portal for their customers: pages rendered on the server, over
//! the same operations as the API.

mod access;
mod alerts;
mod arrival;
mod audit;
mod bulk;
mod catalog;
mod charts;
mod credential;
mod dates;
mod deliveries;
mod events;
mod form;
mod merge;
mod once;
mod overview;
mod page;
mod payload;
mod portal;
mod rejected;
mod runbook;
mod sending;
mod session;
mod signing;
mod subscriptions;
mod tenants;
mod tokens;
mod unsaved;
mod usage;
mod visitor;

pub use portal::Portal;

use crate::{Shared, routes::Routes};
use axum::{
    http::header::CONTENT_TYPE,
    middleware::from_fn_with_state,
    routing::{get, post},
};

/// How many rows a list shows at once.
const PAGE: usize = 50;

/// The pages that customers see too.
fn shared_pages() -> Routes {
    let of_subscription = Routes::default()
        .route("/", get(deliveries::list))
        .route("/deliveries/{number}", get(deliveries::one))
        .route("/replay", post(sending::replay))
        .route("/recover", post(sending::recover))
        .route("/test", post(sending::test))
        .route("/edit", get(subscriptions::edit).post(subscriptions::change))
        .route("/pause", post(subscriptions::pause))
        .route("/resume", post(subscriptions::resume))
        .route("/secret", get(signing::show).post(signing::reveal))
        .route("/rotate", post(signing::rotate))
        .route("/delete", get(subscriptions::confirm).post(subscriptions::delete));
    Routes::default()
        .route("/event-types", get(catalog::list).post(catalog::change))
        .route("/tenants/{tenant}", get(subscriptions::list))
        .route("/tenants/{tenant}/new", get(subscriptions::blank).post(subscriptions::create))
        .route("/tenants/{tenant}/events", get(events::list))
        .route("/tenants/{tenant}/event", get(events::one).post(events::erase))
        .route("/tenants/{tenant}/usage", get(usage::of_tenant))
        .route("/tenants/{tenant}/alerts", get(alerts::show).post(alerts::change))
        // A customer's cookie for one tenant is sent only under that tenant's path.
        .route("/tenants/{tenant}/event-types", get(catalog::list))
        .route("/tenants/{tenant}/signout", post(session::sign_out))
        .nest("/tenants/{tenant}/subscriptions/{id}", of_subscription)
}

fn operators_pages() -> Routes {
    Routes::default()
        .route("/trouble", get(overview::trouble))
        .route("/pause", post(overview::pause))
        .route("/rejected", get(rejected::list).post(rejected::dispose))
        .route("/bulk", get(bulk::list).post(bulk::count))
        .route("/bulk/{id}", get(bulk::one).post(bulk::act))
        .route("/usage", get(usage::of_all))
        .route("/tokens", get(tokens::list).post(tokens::change))
        .route("/audit", get(audit::list))
        .route("/tenants", get(tenants::list))
        .route("/tenants/{tenant}/access", get(access::list).post(access::change))
        .route("/tenants/{tenant}/settings", get(tenants::settings).post(tenants::change))
}

pub(crate) fn routes(app: &Shared) -> Routes {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    let css = "text/css; charset=utf-8";
    let brand = app.config.portal.style();
    Routes::default()
        .route("/", get(overview::home))
        .route("/embed/{session}/", get(overview::home))
        .route("/signin", get(session::sign_in_by_link).post(session::sign_in))
        .route("/signout", post(session::sign_out))
        .route("/portal/{token}", get(session::enter_portal))
        .route("/confirm-email/{code}", get(alerts::ask).post(alerts::confirm))
        .route("/reference", get(overview::reference))
        .route("/runbook", get(runbook::show))
        .route("/assets/console.css", asset(css, include_str!("../../assets/console.css")))
        .route("/assets/brand.css", get(async move || ([(CONTENT_TYPE, css)], brand)))
        .route("/assets/console.js", asset("text/javascript; charset=utf-8", include_str!("../../assets/console.js")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .nest("/console", shared_pages().merge(operators_pages()).with_fallbacks())
        .nest("/embed/{session}/console", shared_pages().with_fallbacks())
        .wrap(|router| router.layer(from_fn_with_state(app.clone(), once::guard)))
        .wrap(|router| router.layer(from_fn_with_state(app.clone(), unsaved::note)))
        .wrap(|router| router.layer(from_fn_with_state(app.clone(), page::finish)))
}

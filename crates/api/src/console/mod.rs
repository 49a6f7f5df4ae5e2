//! The console for operators, and the portal for their customers: pages rendered on the server, over
//! the same operations as the API.

mod alerts;
mod catalog;
mod charts;
mod credential;
mod deliveries;
mod events;
mod form;
mod operator;
mod page;
mod payload;
mod portal;
mod session;
mod signing;
mod subscriptions;
mod tenants;
mod visitor;

pub use portal::Portal;

use crate::{Shared, routes::Routes};
use axum::{
    http::header::CONTENT_TYPE,
    middleware::from_fn_with_state,
    routing::{get, post},
};

/// The pages that customers see too.
fn shared_pages() -> Routes {
    let of_subscription = Routes::default()
        .route("/", get(deliveries::list))
        .route("/deliveries/{number}", get(deliveries::one))
        .route("/replay", post(deliveries::replay))
        .route("/recover", post(deliveries::recover))
        .route("/test", post(deliveries::test))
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
        .nest("/tenants/{tenant}/subscriptions/{id}", of_subscription)
}

pub(crate) fn routes(app: &Shared) -> Routes {
    let all_pages = shared_pages()
        .route("/rejected", get(operator::rejected).post(operator::dispose))
        .route("/tenants", get(tenants::list))
        .route("/tenants/{tenant}/access", get(tenants::access).post(tenants::grant))
        .route("/tenants/{tenant}/settings", get(tenants::settings).post(tenants::change));
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    let css = "text/css; charset=utf-8";
    let brand = app.config.portal.style();
    Routes::default()
        .route("/", get(operator::home))
        .route("/embed/{session}/", get(operator::home))
        .route("/signin", get(session::sign_in_by_link).post(session::sign_in))
        .route("/signout", post(session::sign_out))
        .route("/portal/{token}", get(session::enter_portal))
        .route("/confirm-email/{code}", get(alerts::ask).post(alerts::confirm))
        .route("/reference", get(operator::reference))
        .route("/assets/console.css", asset(css, include_str!("../../assets/console.css")))
        .route("/assets/brand.css", get(async move || ([(CONTENT_TYPE, css)], brand)))
        .route("/assets/console.js", asset("text/javascript; charset=utf-8", include_str!("../../assets/console.js")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .nest("/console", all_pages.with_fallbacks())
        .nest("/embed/{session}/console", shared_pages().with_fallbacks())
        .wrap(|router| router.layer(from_fn_with_state(app.clone(), page::finish)))
}

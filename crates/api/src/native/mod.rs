//! The native API.

mod audit;
mod bulk;
mod deliveries;
mod document;
mod event_types;
mod events;
mod keys;
mod moving;
mod parameters;
mod pause;
mod publishing;
mod rejected;
mod subscriptions;
pub(crate) mod tenants;
mod tokens;
mod usage;
pub(crate) mod views;

use crate::{
    Shared,
    idempotency::{self, Handling, Rules},
    routes::Routes,
};
use axum::{
    http::header,
    middleware::{from_fn, from_fn_with_state},
    routing::get,
};
use std::sync::LazyLock;
use utoipa_axum::{router::OpenApiRouter, routes};

/// The OpenAPI document, as JSON.
pub(crate) static DOCUMENT: LazyLock<String> = LazyLock::new(|| document::complete(described().into_openapi()));

const IDEMPOTENCY: Rules = Rules {
    takes_portal_tokens: false,
    compares_bodies: true,
    handling: |route, _| match route {
        "/v1/tenants/{tenant}/events" | "/v1/tenants/{tenant}/events/batch" => Handling::ByIntake,
        _ => Handling::KeepReply,
    },
};

fn described() -> OpenApiRouter<Shared> {
    OpenApiRouter::with_openapi(document::start())
        .routes(routes!(publishing::publish, events::list))
        .routes(routes!(publishing::publish_batch))
        .routes(routes!(events::read))
        .routes(routes!(events::erase))
        .routes(routes!(event_types::list))
        .routes(routes!(event_types::read, event_types::put, event_types::delete))
        .routes(routes!(subscriptions::create, subscriptions::list))
        .routes(routes!(subscriptions::read, subscriptions::change, subscriptions::delete))
        .routes(routes!(subscriptions::list_in_state))
        .routes(routes!(subscriptions::secret))
        .routes(routes!(subscriptions::rotate_secret))
        .routes(routes!(subscriptions::pause))
        .routes(routes!(subscriptions::resume))
        .routes(routes!(subscriptions::test))
        .routes(routes!(deliveries::list))
        .routes(routes!(deliveries::read))
        .routes(routes!(deliveries::replay))
        .routes(routes!(deliveries::recover))
        .routes(routes!(deliveries::feed))
        .routes(routes!(pause::pause_all, pause::read_pause))
        .routes(routes!(pause::resume_all))
        .routes(routes!(usage::read_tenant_usage))
        .routes(routes!(usage::read_usage))
        .routes(routes!(bulk::bulk_replay))
        .routes(routes!(bulk::bulk_cancel))
        .routes(routes!(bulk::list_bulk))
        .routes(routes!(bulk::read_bulk))
        .routes(routes!(bulk::stop_bulk))
        .routes(routes!(tenants::read_alert_email, tenants::put_alert_email))
        .routes(routes!(moving::export_page))
        .routes(routes!(moving::import_item))
        .routes(routes!(tenants::list))
        .routes(routes!(tenants::read, tenants::put, tenants::delete))
        .routes(routes!(keys::create_key, keys::list_keys))
        .routes(routes!(keys::delete_key))
        .routes(routes!(keys::create_portal_link))
        .routes(routes!(tokens::create_token, tokens::list_tokens))
        .routes(routes!(tokens::delete_token))
        .routes(routes!(audit::list_audit))
        .routes(routes!(rejected::list_rejected))
        .routes(routes!(rejected::republish))
        .routes(routes!(rejected::discard))
}

pub(crate) fn routes(app: &Shared) -> Routes {
    let document = async || ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str());
    Routes::from(described())
        .route("/v1/tenants/{tenant}/events/batch", get(events::read))
        .wrap(|router| router.route_layer(from_fn_with_state((app.clone(), IDEMPOTENCY), idempotency::once)))
        .wrap(|router| router.route_layer(from_fn(parameters::check)))
        .route("/openapi.json", get(document))
}

//! Svix's API, for its SDKs. An application is a tenant, an endpoint a subscription in the `svix` dialect, and a
//! message an event.

mod access;
mod applications;
mod attempts;
mod body;
mod endpoint_parts;
mod endpoints;
mod errors;
mod event_types;
mod messages;
mod paging;
mod request;
mod resending;

use crate::{
    Shared,
    idempotency::{self, Handling, Rules},
    routes::Routes,
};
use axum::{
    Json,
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::{Next, from_fn, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{self, MethodRouter},
};
use serde_json::json;
use tallyhook_ops::SDK_KEY_PREFIX;

const IDEMPOTENCY: Rules = Rules {
    takes_portal_tokens: true,
    compares_bodies: false,
    handling: |route, key| match route.trim_start_matches("/compat/svix").trim_end_matches('/') {
        "/api/v1/app/{app}/msg" if key.starts_with(SDK_KEY_PREFIX) => Handling::ByIntake,
        "/api/v1/app/{app}/msg" => Handling::ByOperation,
        _ => Handling::KeepReply,
    },
};

/// Each route's path, methods and handlers.
fn table() -> Vec<(String, Vec<&'static str>, MethodRouter<Shared>)> {
    macro_rules! table {
        ($($path:literal => $($method:ident($handler:expr)).+,)*) => {
            vec![$((format!("/api/v1{}", $path), vec![$(stringify!($method)),+], MethodRouter::new()$(.$method($handler))+)),*]
        };
    }
    table! {
        "/app" => get(applications::list).post(applications::create),
        "/app/{app}" => get(applications::read).put(applications::put).patch(applications::patch).delete(applications::delete),
        "/app/{app}/alert-email" => patch(applications::set_alert_email),
        "/app/{app}/endpoint" => get(endpoints::list).post(endpoints::create),
        "/app/{app}/endpoint/{endpoint}" => get(endpoints::read).put(endpoints::put).patch(endpoints::patch).delete(endpoints::delete),
        "/app/{app}/endpoint/{endpoint}/secret" => get(endpoint_parts::secret),
        "/app/{app}/endpoint/{endpoint}/secret/rotate" => post(endpoint_parts::rotate),
        "/app/{app}/endpoint/{endpoint}/headers" => get(endpoint_parts::headers).put(endpoint_parts::put_headers).patch(endpoint_parts::patch_headers),
        "/app/{app}/endpoint/{endpoint}/stats" => get(endpoint_parts::stats),
        "/app/{app}/endpoint/{endpoint}/recover" => post(resending::recover),
        "/app/{app}/endpoint/{endpoint}/replay-missing" => post(resending::replay_missing),
        "/app/{app}/endpoint/{endpoint}/bulk-replay" => post(resending::bulk_replay),
        "/app/{app}/endpoint/{endpoint}/send-example" => post(resending::send_example),
        "/app/{app}/endpoint/{endpoint}/msg" => get(attempts::messages_of_endpoint),
        "/app/{app}/msg" => get(messages::list).post(messages::create),
        "/app/{app}/msg/{msg}" => get(messages::read),
        "/app/{app}/msg/{msg}/content" => delete(messages::erase),
        "/app/{app}/msg/{msg}/endpoint" => get(attempts::endpoints_of_message),
        "/app/{app}/msg/{msg}/endpoint/{endpoint}/resend" => post(resending::resend),
        "/app/{app}/msg/{msg}/endpoint/{endpoint}/attempt" => get(attempts::of_message),
        "/app/{app}/msg/{msg}/attempt" => get(attempts::of_message),
        "/app/{app}/msg/{msg}/attempt/{attempt}" => get(attempts::read),
        "/app/{app}/msg/{msg}/attempt/{attempt}/content" => delete(attempts::erase),
        "/app/{app}/attempt/msg/{msg}" => get(attempts::of_message),
        "/app/{app}/attempt/endpoint/{endpoint}" => get(attempts::of_endpoint),
        "/event-type" => get(event_types::list).post(event_types::create),
        "/event-type/{name}" => get(event_types::read).put(event_types::put).patch(event_types::patch).delete(event_types::delete),
        "/auth/app-portal-access/{app}" => post(access::portal),
        "/auth/dashboard-access/{app}" => post(access::portal),
        "/auth/logout" => post(access::log_out),
        "/health" => get(access::health),
        "/health/ping" => get(async || StatusCode::NO_CONTENT),
    }
}

pub(super) fn routes(app: &Shared) -> Routes {
    let nested = served(app).wrap(|router| router.fallback(errors::not_served));
    // The Java and Kotlin SDKs drop the path of the server's URL.
    let at_root = served(app).wrap(|router| router.route("/api/v1/{*rest}", routing::any(errors::not_served)));
    let [nested, at_root] = [nested, at_root].map(|routes| routes.wrap(|router| router.layer(from_fn(finish))));
    Routes::default().nest("/compat/svix", nested).merge(at_root)
}

fn served(app: &Shared) -> Routes {
    let mut routes = Routes::default();
    let mut paths = json!({});
    for (path, methods, handlers) in table() {
        let operation = json!({ "responses": { "default": { "description": "As in Svix's own specification." } } });
        paths[&path] = methods.into_iter().map(|method| (method, operation.clone())).collect();
        // The SDKs would not follow a redirect.
        routes = routes.route(&format!("{path}/"), handlers.clone()).route(&path, handlers);
    }
    let info = json!({ "title": "The routes of Svix's API that Tallyhook serves", "version": "1" });
    let document = json!({ "openapi": "3.1.0", "info": info, "paths": paths });
    routes
        .wrap(|router| router.route_layer(from_fn_with_state((app.clone(), IDEMPOTENCY), idempotency::once)))
        .route("/api/v1/openapi.json", routing::get(async move || Json(document)))
        .wrap(|router| router.method_not_allowed_fallback(errors::not_served))
}

/// Words errors as Svix does, and lets any page call. No cookie opens these routes, so that gives a page nothing.
async fn finish(request: Request, next: Next) -> Response {
    let is_preflight = request.method() == Method::OPTIONS;
    let asked = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let mut response = match is_preflight {
        true => [(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, POST, PUT, PATCH, DELETE")].into_response(),
        false => errors::reworded(next.run(request).await),
    };
    response.headers_mut().extend(asked.map(|names| (header::ACCESS_CONTROL_ALLOW_HEADERS, names)));
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}

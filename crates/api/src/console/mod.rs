//! The console for operators, and the portal for their customers: pages rendered on the server, over
//! the same operations as the API.

mod charts;
mod deliveries;
mod form;
mod operator;
mod page;
mod session;
mod subscriptions;

use crate::Shared;
use axum::{
    Router,
    extract::State,
    http::header::CONTENT_TYPE,
    middleware::map_response_with_state,
    routing::{get, post},
};
use serde_json::{Value, json};

pub(crate) fn routes(app: &Shared) -> Router<Shared> {
    let of_subscription = Router::new()
        .route("/", get(deliveries::list))
        .route("/deliveries/{number}", get(deliveries::one))
        .route("/replay", post(deliveries::replay))
        .route("/test", post(deliveries::test))
        .route("/edit", get(subscriptions::edit).post(subscriptions::change))
        .route("/pause", post(subscriptions::pause))
        .route("/resume", post(subscriptions::resume))
        .route("/secret", get(subscriptions::signing).post(subscriptions::reveal))
        .route("/rotate", post(subscriptions::rotate))
        .route("/delete", get(subscriptions::confirm).post(subscriptions::delete));
    let signed_in = Router::new()
        .route("/rejected", get(operator::rejected).post(operator::dispose))
        .route("/tenants", get(operator::tenants))
        .route("/tenants/{tenant}", get(subscriptions::list))
        .route("/tenants/{tenant}/access", get(operator::access).post(operator::grant))
        .route("/tenants/{tenant}/new", get(subscriptions::blank).post(subscriptions::create))
        .nest("/tenants/{tenant}/subscriptions/{id}", of_subscription);
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(operator::home))
        .route("/signin", get(session::sign_in_by_link).post(session::sign_in))
        .route("/signout", post(session::sign_out))
        .route("/portal/{token}", get(session::enter_portal))
        .route("/reference", get(reference))
        .route("/assets/console.css", asset("text/css; charset=utf-8", include_str!("../../assets/console.css")))
        .route("/assets/console.js", asset("text/javascript; charset=utf-8", include_str!("../../assets/console.js")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .nest("/console", crate::with_fallbacks(signed_in))
        .layer(map_response_with_state(app.clone(), page::finish))
}

async fn reference(
    State(app): State<Shared>,
    visitor: crate::fault::Result<session::Visitor>,
) -> axum::response::Response {
    let values = json!({ "document": serde_json::from_str::<Value>(&crate::native::DOCUMENT).unwrap_or_default() });
    page::render(&app, visitor.ok().map(|visitor| visitor.summary()), "reference.html", values)
}

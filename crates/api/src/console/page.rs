//! Rendering: the templates, the headers that every page gets, and errors as pages.

use super::{arrival::Arrival, credential::Credential, unsaved::Unsaved};
use crate::{App, Shared, fault::Fault};
use axum::{
    extract::{Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{Html, IntoResponse, Response},
};
use minijinja::{Environment, UndefinedBehavior, value::Serde};
use serde_json::{Value, json};
use std::sync::LazyLock;
use tallyhook_core::text::segment;

const HEADERS: [(&str, &str); 3] =
    [("x-content-type-options", "nosniff"), ("referrer-policy", "same-origin"), ("cache-control", "no-store")];

/// Their names end in `.html`, so every value in them is escaped.
static TEMPLATES: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut all = Environment::new();
    macro_rules! add {
        ($($name:literal)*) => {$(
            let source = include_str!(concat!("../../templates/", $name, ".html"));
            all.add_template(concat!($name, ".html"), source).expect("the tests render every template");
        )*};
    }
    add!("access" "alerts" "audit" "bulk" "bulk_action" "catalog" "confirm_email" "delete" "delivery" "event" "events");
    add!("form" "health" "layout" "message" "overview" "parts" "reference" "rejected" "rejected_message" "runbook" "signin");
    add!("signing" "subscription" "subscription_layout" "subscriptions" "tenant" "tenants" "tokens" "trial" "trouble" "usage");
    all.set_undefined_behavior(UndefinedBehavior::Chainable);
    all.add_filter("segment", segment);
    all.add_filter("grouped", grouped);
    all.add_filter("duration", |seconds: f64| super::charts::duration(seconds * 1000.0));
    all
});

/// With commas between the thousands.
pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// Whom a page is for.
#[derive(Default)]
pub(super) struct Audience {
    pub credential: Credential,
    pub is_customer: bool,
    /// What the page's frame shows of whoever is signed in.
    pub visitor: Option<Value>,
}

pub(super) fn render(app: &App, audience: Audience, template: &str, mut values: Value) -> Response {
    let portal = &app.config.portal;
    let brand = json!({ "name": portal.name.as_deref().unwrap_or("Webhooks"), "logo": portal.logo.as_ref().map(|(url, _)| url) });
    values["brand"] = audience.is_customer.then_some(brand).into();
    (values["base"], values["assets"]) =
        (audience.credential.root(app).into(), format!("{}/assets", app.base_path()).into());
    (values["framed"], values["visitor"]) = (audience.credential.in_path.into(), audience.visitor.into());
    match TEMPLATES.get_template(template).and_then(|template| template.render(Serde(values))) {
        Ok(page) => Html(page).into_response(),
        Err(error) => {
            tracing::error!(template, %error, "a page could not be rendered");
            (StatusCode::INTERNAL_SERVER_ERROR, "This page could not be shown.").into_response()
        }
    }
}

/// `target` is the path and the query. A visitor who signs in is taken there, if it can be asked for again.
fn error_page(app: &App, arrival: &Arrival, fault: &Fault, target: &str, is_get: bool, unsaved: Unsaved) -> Response {
    let link = target.strip_prefix("/portal/").and_then(|rest| rest.split('?').next());
    let mut audience = arrival.audience(app);
    audience.is_customer |= link.is_some() || target.starts_with("/confirm-email/");
    let has_ended = matches!(fault.status, StatusCode::UNAUTHORIZED | StatusCode::GONE);
    let token = link.or(arrival.credential.token.as_deref()).filter(|_| has_ended);
    let asks_for_token = fault.status == StatusCode::UNAUTHORIZED && !audience.is_customer;
    let values = json!({
        "status": fault.status.as_u16(),
        "cause": fault.detail(),
        "next": is_get.then_some(target),
        "return_url": token.and_then(|token| app.ops.return_url_in(token)),
        "section": "none",
        "unsaved": unsaved,
    });
    let page = render(app, audience, if asks_for_token { "signin.html" } else { "message.html" }, values);
    // The first page is the sign-in's own.
    if asks_for_token && target.split('?').next() == Some("/") { page } else { fault.dress(page) }
}

pub(super) async fn finish(State(app): State<Shared>, mut request: Request, next: Next) -> Response {
    let credential = Credential::of(request.headers(), request.extensions());
    let target = request.uri().path_and_query().map(ToString::to_string).unwrap_or_default();
    let may_be_framed = credential.in_path || target.starts_with("/portal/");
    let is_get = request.method() == Method::GET;
    let arrival = Arrival::of(&app, credential, &target).await;
    if let Ok(actor) = &arrival.actor {
        request.extensions_mut().insert(actor.clone());
    }
    request.extensions_mut().insert(arrival.clone());
    let mut response = next.run(request).await;
    if let Some(fault) = response.extensions_mut().remove::<Fault>() {
        let unsaved = response.extensions_mut().remove().unwrap_or_default();
        response = error_page(&app, &arrival, &fault, &target, is_get, unsaved);
    }
    // A policy that cannot be a header must not leave the page without one.
    let policy = HeaderValue::try_from(app.config.portal.security_policy(may_be_framed));
    let strictest = HeaderValue::from_static("default-src 'none'; frame-ancestors 'none'");
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy.unwrap_or(strictest));
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

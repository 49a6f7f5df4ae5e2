//! Rendering: the templates, the headers that every page gets, and errors as pages.

use crate::{App, Shared, fault::Fault};
use axum::{
    extract::State,
    http::{HeaderValue, StatusCode},
    response::{Html, IntoResponse, Response},
};
use minijinja::{Environment, UndefinedBehavior, value::Serde};
use serde_json::{Value, json};
use std::sync::LazyLock;
use tallyhook_core::text::segment;

const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Their names end in `.html`, so every value in them is escaped.
static TEMPLATES: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut all = Environment::new();
    macro_rules! add {
        ($($name:literal)*) => {$(
            let source = include_str!(concat!("../../templates/", $name, ".html"));
            all.add_template(concat!($name, ".html"), source).expect("the tests render every template");
        )*};
    }
    add!("access" "delete" "delivery" "form" "layout" "message" "overview" "parts" "reference" "rejected");
    add!("signin" "signing" "subscription" "subscription_layout" "subscriptions" "tenants");
    all.set_undefined_behavior(UndefinedBehavior::Chainable);
    all.add_filter("segment", segment);
    all.add_filter("grouped", grouped);
    all
});

impl App {
    /// The path of `PUBLIC_URL`, which every link starts with.
    pub(super) fn base_path(&self) -> &str {
        let after_scheme = self.config.public_url.split_once("://").unwrap_or_default().1;
        after_scheme.find('/').map_or("", |start| &after_scheme[start..])
    }
}

/// With commas between the thousands.
pub(super) fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

/// `visitor` is what the page's frame shows of whoever is signed in.
pub(super) fn render(app: &App, visitor: Option<Value>, template: &str, mut values: Value) -> Response {
    values["base"] = app.base_path().into();
    values["visitor"] = visitor.into();
    match TEMPLATES.get_template(template).and_then(|template| template.render(Serde(values))) {
        Ok(page) => Html(page).into_response(),
        Err(error) => {
            tracing::error!(template, %error, "a page could not be rendered");
            (StatusCode::INTERNAL_SERVER_ERROR, "This page could not be shown.").into_response()
        }
    }
}

pub(super) async fn finish(State(app): State<Shared>, mut response: Response) -> Response {
    if let Some(fault) = response.extensions_mut().remove::<Fault>() {
        let template = if fault.status == StatusCode::UNAUTHORIZED { "signin.html" } else { "message.html" };
        response = fault.dress(render(
            &app,
            None,
            template,
            json!({ "status": fault.status.as_u16(), "cause": fault.detail() }),
        ));
    }
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

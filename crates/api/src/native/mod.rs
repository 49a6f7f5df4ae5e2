//! The native API, and the OpenAPI document that is generated from it.

mod deliveries;
mod events;
mod subscriptions;
mod tenants;
pub(crate) mod views;

use crate::{Shared, fault::Problem};
use axum::{Router, http::header, routing::get};
use std::sync::LazyLock;
use utoipa::{
    OpenApi,
    openapi::{
        self, ContentBuilder, Ref, Required, ResponseBuilder,
        path::{ParameterBuilder, ParameterIn},
        schema::{ObjectBuilder, Type},
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::{router::OpenApiRouter, routes};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Tallyhook",
        description = "Send `Authorization: Bearer` with the admin token, or with a tenant key's secret for that \
                       tenant alone. Tenants need no creating. Times are RFC 3339; durations are like 500ms, 5m, 2h."
    ),
    components(schemas(Problem)),
    security(("bearer" = []))
)]
struct Document;

fn described() -> OpenApiRouter<Shared> {
    OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(events::publish))
        .routes(routes!(subscriptions::create, subscriptions::list))
        .routes(routes!(subscriptions::read, subscriptions::change, subscriptions::delete))
        .routes(routes!(subscriptions::secret))
        .routes(routes!(subscriptions::rotate_secret))
        .routes(routes!(subscriptions::pause))
        .routes(routes!(subscriptions::resume))
        .routes(routes!(subscriptions::test))
        .routes(routes!(deliveries::list))
        .routes(routes!(deliveries::read))
        .routes(routes!(deliveries::replay))
        .routes(routes!(deliveries::feed))
        .routes(routes!(tenants::list))
        .routes(routes!(tenants::create_key, tenants::list_keys))
        .routes(routes!(tenants::delete_key))
        .routes(routes!(tenants::create_portal_link))
        .routes(routes!(events::list_rejected))
        .routes(routes!(events::republish))
        .routes(routes!(events::discard))
}

/// The OpenAPI document, as JSON.
pub(crate) static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let mut document = described().into_openapi();
    document.info.license = None;
    document.info.contact = None;
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    document.paths.paths.iter_mut().for_each(|(path, item)| complete(path, item));
    document.to_pretty_json().unwrap_or_default()
});

/// Adds what every operation has in common: its path's parameters, and the shape of an error.
fn complete(path: &str, item: &mut openapi::PathItem) {
    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let error = ResponseBuilder::new().description("An error.").content("application/problem+json", problem).build();
    for operation in [&mut item.get, &mut item.post, &mut item.patch, &mut item.delete].into_iter().flatten() {
        operation.responses.responses.insert("default".into(), error.clone().into());
        for name in path.rsplit('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')) {
            let kind = if name == "increment_id" { Type::Integer } else { Type::String };
            let parameter = ParameterBuilder::new().name(name).parameter_in(ParameterIn::Path).required(Required::True);
            let parameter = parameter.schema(Some(ObjectBuilder::new().schema_type(kind))).build();
            operation.parameters.get_or_insert_default().insert(0, parameter.into());
        }
    }
}

pub(crate) fn routes() -> Router<Shared> {
    let document = async || ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str());
    Router::from(described()).route("/openapi.json", get(document))
}

//! The parts of the OpenAPI document that no one route describes.

use crate::fault::Problem;
use serde_json::{Value, json};
use utoipa::{OpenApi, openapi};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Tallyhook",
        description = "Send `Authorization: Bearer` with a token, or with a tenant key's secret for that \
                       tenant alone. Tenants need no creating. Times are RFC 3339; durations are like 500ms, 5m, 2h."
    ),
    components(schemas(Problem)),
    security(("bearer" = []))
)]
struct Document;

pub(super) fn start() -> openapi::OpenApi {
    Document::openapi()
}

pub(super) fn complete(mut document: openapi::OpenApi) -> String {
    (document.info.license, document.info.contact) = (None, None);
    let mut document = json!(document);
    document["components"]["securitySchemes"] = json!({ "bearer": { "type": "http", "scheme": "bearer" } });
    for (_, schema) in members(&mut document["components"]["schemas"]) {
        suit_generators(schema);
    }
    for (path, item) in members(&mut document["paths"]) {
        members(item).for_each(|(method, operation)| add_common(path, method, operation));
    }
    format!("{document:#}")
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

/// Generators of clients take a field with a default to be required, and an object with no properties to be empty.
fn suit_generators(schema: &mut Value) {
    let Some(words) = schema.as_object_mut() else { return };
    words.remove("default");
    let is_object = words.get("type").is_some_and(|kind| kind == "object" || kind[0] == "object");
    if is_object && !words.contains_key("properties") {
        words.entry("additionalProperties").or_insert(true.into());
    }
    for (word, value) in words {
        match (word.as_str(), value) {
            ("properties", properties) => members(properties).for_each(|(_, inner)| suit_generators(inner)),
            ("oneOf" | "allOf", Value::Array(parts)) => parts.iter_mut().for_each(suit_generators),
            ("items", inner) => suit_generators(inner),
            _ => {}
        }
    }
}

fn add_common(path: &str, method: &str, operation: &mut Value) {
    let problem = json!({ "application/problem+json": { "schema": { "$ref": "#/components/schemas/Problem" } } });
    operation["responses"]["default"] = json!({ "description": "An error.", "content": problem });
    let in_path = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}')).map(|name| {
        let kind = if name == "increment_id" { "integer" } else { "string" };
        json!({ "name": name, "in": "path", "required": true, "schema": { "type": kind } })
    });
    let key = (method == "post").then(|| {
        let about = "Any text of your own. A request that comes again with the same one does nothing twice.";
        json!({ "name": "Idempotency-Key", "in": "header", "description": about, "schema": { "type": "string" } })
    });
    let own = operation["parameters"].as_array().cloned().unwrap_or_default();
    operation["parameters"] = in_path.chain(own).chain(key).collect();
    // A body that may be left out is not one that may be null.
    if let Some(schema) = operation.pointer_mut("/requestBody/content/application~1json/schema")
        && let Some(plain) = schema["oneOf"].as_array().and_then(|all| all.iter().find(|one| one["type"] != "null"))
    {
        *schema = plain.clone();
    }
}

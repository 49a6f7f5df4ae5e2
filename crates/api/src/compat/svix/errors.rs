//! Errors in Svix's shape.

use crate::{
    compat::{Names, renamed},
    fault::Fault,
};
use axum::{
    Json,
    http::{StatusCode, Uri},
    response::Response,
};
use serde_json::json;

const NAMES: Names = &[
    ("topics", "eventTypes"),
    ("rate_limit", "throttleRate"),
    ("overlap", "gracePeriodSeconds"),
    ("expires_in", "expiry"),
    ("type", "eventType"),
    ("data", "payload"),
    ("schema", "schemas"),
    ("id", "eventId"),
];

/// Segments of the routes that only Svix's hosted service has.
const HOSTED: [&str; 21] = [
    "transformation",
    "attempt-stats",
    "bulk-expunge",
    "expunge-all-contents",
    "precheck",
    "poller",
    "polling-endpoint",
    "destination",
    "integration",
    "autoconfig",
    "auto-config",
    "expire-all",
    "import",
    "operational-webhook",
    "background-task",
    "connector",
    "environment",
    "stats",
    "stream",
    "ingest",
    "admin",
];

/// Marks a field as one of the query's, not the body's.
pub(super) fn in_query(fault: Fault) -> Fault {
    let field = format!("?{}", fault.field.as_deref().unwrap_or_default());
    fault.on(&field)
}

pub(super) fn unsupported(field: &str, instead: &str) -> Fault {
    Fault::invalid(field, format!("is not supported by Tallyhook{instead}"))
}

pub(super) async fn not_served(uri: Uri) -> Fault {
    match uri.path().split('/').any(|segment| HOSTED.contains(&segment)) {
        true => Fault::new(StatusCode::NOT_IMPLEMENTED, "Tallyhook does not serve this part of Svix's API"),
        false => Fault::not_found("route"),
    }
}

pub(super) fn reworded(response: Response) -> Response {
    let Some(fault) = response.extensions().get::<Fault>().map(|fault| renamed(fault.clone(), NAMES)) else {
        return response;
    };
    let fault = if fault.needs_admin { Fault::forbidden("this needs the admin token") } else { fault };
    let field = fault.field.as_deref().unwrap_or_default();
    let code = match fault.status.as_u16() {
        401 => "authentication_failed",
        403 => "insufficient access",
        404 => "not_found",
        409 if field == "name" => "event_type_exists",
        409 => "conflict",
        413 => "payload_too_large",
        422 => {
            let (place, path) = field.strip_prefix('?').map_or(("body", field), |name| ("query", name));
            let steps = path.split(['.', '[', ']']).filter(|step| !["", "body"].contains(step));
            let location: Vec<_> = [place].into_iter().chain(steps).collect();
            return fault
                .dress(Json(json!({ "detail": [{ "loc": location, "msg": fault.cause, "type": "value_error" }] })));
        }
        429 => "rate_limit_exceeded",
        501 => "not_implemented",
        500.. => "server_error",
        _ => "generic_error",
    };
    fault.dress(Json(json!({ "code": code, "detail": fault.detail() })))
}

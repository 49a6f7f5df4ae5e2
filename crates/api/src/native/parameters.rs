//! Refuses any query parameter that its route has not declared for OpenAPI, since one that was ignored would pass for
//! honoured.

use super::DOCUMENT;
use crate::{
    fault::{Fault, Result},
    input::Fields,
};
use axum::{
    extract::{MatchedPath, Request},
    http::Method,
    middleware::Next,
    response::Response,
};
use serde_json::Value;
use std::sync::LazyLock;

/// A client may add these to a query that has them already, and the last one holds.
const PAGING: [&str; 3] = ["after", "before", "limit"];

static PATHS: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str::<Value>(&DOCUMENT).unwrap_or_default()["paths"].take());

fn declared(request: &Request) -> Vec<&'static str> {
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let method = if request.method() == Method::HEAD { &Method::GET } else { request.method() };
    let all = PATHS[route][method.as_str().to_lowercase()]["parameters"].as_array().into_iter().flatten();
    all.filter(|parameter| parameter["in"] == "query").filter_map(|parameter| parameter["name"].as_str()).collect()
}

pub(super) async fn check(request: Request, next: Next) -> Result<Response> {
    if let Some(query) = request.uri().query().map(Fields::parse) {
        query.only(&declared(&request))?;
        let is_repeated = |name: &str| query.all(name).count() > 1 && !PAGING.contains(&name);
        if let Some((name, _)) = query.0.iter().find(|(name, _)| is_repeated(name)) {
            return Err(Fault::invalid(name, "is given more than once"));
        }
    }
    Ok(next.run(request).await)
}

//! A request's body, as any of Svix's SDKs may write it.

use crate::{
    Shared,
    fault::{Fault, Result},
    input,
};
use axum::extract::{FromRequest, Request};
use tallyhook_core::json::{self, Members};

/// Fields that hold a map.
const MAPS: [&str; 6] = ["metadata", "headers", "payload", "schemas", "application", "transformationsParams"];

pub(super) struct Body(input::Body);

impl std::ops::Deref for Body {
    type Target = input::Body;

    fn deref(&self) -> &input::Body {
        &self.0
    }
}

/// PHP writes an empty map as `[]`. This finds those in `value`, which is the field `name`, by their addresses.
fn find_empty_maps(name: &str, value: &str, found: &mut Vec<usize>) {
    if value == "[]" {
        found.push(value.as_ptr().addr());
    } else if !["metadata", "headers", "payload"].contains(&name) {
        for (key, inner) in Members::of(value).unwrap_or_default().0 {
            match json::unquote(key.get()) {
                _ if name == "schemas" => find_empty_maps("payload", inner.get(), found),
                key if MAPS.contains(&key.as_str())
                    && (name.is_empty() || ["metadata", "headers"].contains(&key.as_str())) =>
                {
                    find_empty_maps(&key, inner.get(), found);
                }
                _ => {}
            }
        }
    }
}

impl FromRequest<Shared> for Body {
    type Rejection = Fault;

    async fn from_request(request: Request, app: &Shared) -> Result<Self> {
        let input::Body(mut text) = input::Body::from_request(request, app).await?;
        let mut found = Vec::new();
        if text.contains("[]") {
            find_empty_maps("", text.trim(), &mut found);
        }
        let start = text.as_ptr().addr();
        for at in found.into_iter().map(|address| address - start) {
            text.replace_range(at..at + 2, "{}");
        }
        Ok(Self(input::Body(text)))
    }
}
